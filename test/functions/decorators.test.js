import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import * as keepfresh from 'keepfresh';
import 'reflect-metadata';
import ts from 'typescript';
import * as order from '../support/order.js';
import { forEachStore } from '../support/stores.js';

const cases = readFileSync(new URL('decorator-cases.ts', import.meta.url), 'utf8');

for (const experimentalDecorators of [false, true]) {
  const { outputText } = ts.transpileModule(cases, {
    compilerOptions: { target: 'es2022', module: 'es2022', experimentalDecorators },
  });
  const { declare } = await import(`data:text/javascript,${encodeURIComponent(outputText)}`);
  forEachStore(`${experimentalDecorators ? 'experimental' : 'standard'} decorators`, (makeCache) => {
    declare({ ...keepfresh, ...order, expect, makeCache });
  });
}

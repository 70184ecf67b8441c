// The real express-async-errors, on a copy of Express 4 that no other test uses: it patches Express for good.
import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { compileFunction } from 'node:vm';
import { onExpress } from './frameworks.js';
import { withSeparateCopy } from './separate-copy.js';

export const expressWithAsyncErrors = withSeparateCopy(/node_modules.express4.(index|lib)/, (require) => {
  const filename = require.resolve('express-async-errors');
  const requireOwn = createRequire(filename);
  const requireExpress4 = (name) => requireOwn(name.replace(/^express(?=\/|$)/, 'express4'));
  compileFunction(readFileSync(filename, 'utf8'), ['require'], { filename })(requireExpress4);
  return require('express4');
});

/** Like an entry of `FRAMEWORKS`: `testApp({ framework: ASYNC_ERRORS })`. */
export const ASYNC_ERRORS = onExpress(expressWithAsyncErrors, 4);

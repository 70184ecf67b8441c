import { expect } from 'chai';
import fc from 'fast-check';
import { parseCacheControl, parseDate, parseNames } from '../../lib/http/protocol/fields.js';
import { tagOfPath } from '../../lib/http/request/path-tags.js';
import { compileQuery } from '../../lib/http/request/query.js';
import { Declarations } from '../../lib/keys/declarations.js';
import { compileKey, NamingFailure } from '../../lib/keys/namer.js';
import { parseDuration } from '../../lib/support/duration.js';
import { runScript } from '../support/script.js';

const SETTINGS = { seed: 4, numRuns: 2000 };
const PIECES = [
  'a',
  '1',
  ' ',
  ',',
  '"',
  '\\',
  '=',
  '%',
  ':',
  '-',
  '{',
  '}',
  '.',
  '/',
  '&',
  '[',
  '*',
  '\0',
  '\ud800',
  'ms',
  'max-age',
];
const awkward = fc.string({ unit: fc.constantFrom(...PIECES) });
const namer = (template) => compileKey(template, { roots: ['params'], many: true }, 'key');

describe('parsers', () => {
  it('never throw on what a request or a handler can send', () => {
    const pick = compileQuery(true, 'query');
    const check = (text) => {
      expect(parseCacheControl(text)).to.be.instanceOf(Map);
      expect(parseNames(text)).to.be.an('array');
      expect(parseDate(text, 0)).to.equal(undefined);
      expect([pick(text), tagOfPath(text)].map((result) => typeof result)).to.deep.equal(['string', 'string']);
    };
    fc.assert(fc.property(fc.oneof(awkward, fc.string({ unit: 'binary' })), check), SETTINGS);
  });

  it('give names or a reason for any context', () => {
    const namers = ['{params.a}', 'x:{params.a.b=1}-{params.b}', '{params.*.a}:{params.*}'].map(namer);
    const anything = fc.anything({
      key: fc.constantFrom('a', 'b', '__proto__'),
      withBigInt: true,
      withSet: true,
      withNullPrototype: true,
      withSparseArray: true,
    });
    const check = (params) => {
      for (const names of namers.map(({ names }) => names({ params }))) {
        if (names instanceof NamingFailure) expect(names.toError().code).to.equal('KEEPFRESH_MISSING_VALUE');
        else
          for (const name of names)
            expect(name)
              .to.be.a('string')
              .and.not.match(/undefined|\[object/);
      }
    };
    fc.assert(fc.property(anything, check), SETTINGS);
  });

  it('either take a template or duration, or refuse it with a code', () => {
    const check = (text) => {
      for (const parse of [
        () => namer(text),
        () => namer(`{params${text}}`),
        () => expect(parseDuration(text, 'ttl')).to.be.above(0),
      ]) {
        try {
          parse();
        } catch (error) {
          expect(error.code).to.be.oneOf(['KEEPFRESH_BAD_TEMPLATE', 'KEEPFRESH_BAD_DURATION']);
        }
      }
    };
    fc.assert(fc.property(awkward, check), SETTINGS);
  });

  it('never make one key of different values', () => {
    const texts = ['', '-', ':', '%', '2', 'D', '5', 'x'].flatMap((a, _, all) =>
      all.flatMap((b) => all.map((c) => a + b + c)),
    );
    const values = [...new Set(texts)].slice(0, 150);
    for (const separator of ['-', ':', '2', 'D', '-x', '25']) {
      const { names } = namer(`{params.a}${separator}{params.b}`);
      const keys = new Set(values.flatMap((a) => values.map((b) => names({ params: { a, b } })[0])));
      expect(keys.size, separator).to.equal(values.length ** 2);
    }
  });

  it('refuse any two templates that are seen to give one key', () => {
    const template = fc
      .array(fc.constantFrom('a', 'b', ':', '-', '{params.x}', '{params.y}'), { minLength: 1, maxLength: 4 })
      .map((parts) => parts.join(''))
      .filter((text) => !text.includes('}{'));
    const values = ['', 'a', 'b', '-', ':', 'a-', 'ab'];
    const keysOf = ({ names }) => values.flatMap((x) => values.map((y) => names({ params: { x, y } })[0]));
    const check = (first, second) => {
      const [a, b] = [namer(first), namer(second)];
      fc.pre(keysOf(a).some((key) => keysOf(b).includes(key)));
      const declarations = new Declarations();
      declarations.addTemplate(a.template, a);
      expect(() => declarations.addTemplate(b.template, b)).to.throw(/KEEPFRESH_KEY_COLLISION/);
    };
    fc.assert(fc.property(template, template, check), { ...SETTINGS, numRuns: 100 });
  });

  // Nothing is timed. A parser that is quadratic on any of these needs some 10^11 steps, and so never comes back.
  it('get through half a million repeats of any short text', async () => {
    const units = fc.sample(fc.string({ unit: fc.constantFrom(...PIECES), minLength: 1, maxLength: 2 }), {
      seed: 5,
      numRuns: 12,
    });
    const { stdout } = await runScript(`
      import { parseCacheControl, parseDate, parseNames } from './lib/http/protocol/fields.js';
      import { compileKey } from './lib/keys/namer.js';
      import { parseDuration } from './lib/support/duration.js';
      const namer = (template) => compileKey(template, { roots: ['params'], many: true }, 'key');
      const refusable = (parse) => (text) => { try { parse(text); } catch (error) { if (!error.code) throw error; } };
      const render = (a) => namer('{params.a}-{params.a}').names({ params: { a } });
      const parsers = [parseCacheControl, parseNames, parseDate, render, refusable(namer), refusable(parseDuration)];
      let done = 0;
      for (const unit of ${JSON.stringify([...PIECES, ...units])}) for (const parse of parsers) parse('x' + unit.repeat(5e5) + '!'), done++;
      console.log(done);`);
    expect(Number(stdout)).to.equal((PIECES.length + units.length) * 6);
  });
});

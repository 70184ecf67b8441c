import { expect } from 'chai';
import fc from 'fast-check';
import { NameTable } from '../../lib/stores/name-table.js';
import { times } from '../support/order.js';

const NAMES = ['', '\0p/a', '\ud800', ...times(60, String)];
const HASHES = {
  'its own hash': undefined,
  'one hash for all names': () => 1,
  'hashes that crowd around the end of its cells': (name) => ((NAMES.indexOf(name) % 7) - 4) * 2 + 1,
};

const steps = fc.array(
  fc.record({
    action: fc.constantFrom('set', 'delete'),
    names: fc.array(fc.constantFrom(...NAMES), { maxLength: 60, size: 'max' }),
  }),
  { maxLength: 30, size: 'max' },
);

for (const [kind, hash] of Object.entries(HASHES)) {
  describe(`a name table with ${kind}`, () => {
    it('holds what a Map holds, in the same order', () => {
      const agrees = fc.property(steps, (all) => {
        const [table, map] = [new NameTable(hash), new Map()];
        let value = 0;
        for (const { action, names } of all) {
          for (const name of names) {
            table[action](name, ++value);
            map[action](name, value);
          }
          expect([...table.keys()]).to.deep.equal([...map.keys()]);
          expect(NAMES.map((name) => table.get(name))).to.deep.equal(NAMES.map((name) => map.get(name)));
        }
      });
      fc.assert(agrees, { seed: 6, numRuns: 200 });
    });

    it('gives every name once to a caller who deletes them, though it shrinks meanwhile', () => {
      const table = new NameTable(hash);
      for (const name of NAMES) table.set(name, true);
      const given = [];
      for (const name of table.keys()) {
        given.push(name);
        table.delete(name);
      }
      expect([given, [...table.keys()]]).to.deep.equal([NAMES, []]);
    });
  });
}

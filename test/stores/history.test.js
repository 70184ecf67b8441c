import { expect } from 'chai';
import fc from 'fast-check';
import { memoryStore } from 'keepfresh';
import { ChangedNames, History } from '../../lib/stores/history.js';
import { Timeline } from '../../lib/stores/timeline.js';
import { testCache } from '../support/stores.js';

describe('the timeline of a history', () => {
  it('never dates a change too early, and tells recent ones apart', () => {
    const gaps = fc.array(fc.constantFrom(0, 0.01, 1, 500), { minLength: 1, maxLength: 600, size: 'max' });
    const property = fc.property(gaps, (list) => {
      const timeline = new Timeline();
      let now = 0;
      const moments = list.map((gap, position) => (timeline.note(position, (now += gap)), now));
      for (const moment of moments) {
        const position = timeline.before(moment);
        expect(position).to.be.at.most(moments.indexOf(moment));
        expect(now - moments[position]).to.be.at.most((now - moment) * 1.3 + 1e-6);
      }
      expect(timeline.before(now + 0.001)).to.equal(undefined);
    });
    fc.assert(property, { seed: 1, numRuns: 30 });
  });
});

describe('a small history', () => {
  it('never denies a change that it has forgotten', () => {
    const property = fc.property(
      fc.array(fc.tuple(fc.nat(1), fc.nat(30)), { minLength: 50, maxLength: 200 }),
      (changes) => {
        const history = new History(16_000);
        const tables = [new ChangedNames(history), new ChangedNames(history)];
        for (const [index, [table, name]] of changes.entries()) tables[table].add(String(name), index + 1);
        for (const [index, [table, name]] of changes.entries())
          expect(tables[table].changed(String(name), index)).to.equal(true);
        expect(history.bytes).to.be.within(1, 2000);
      },
    );
    fc.assert(property, { seed: 1, numRuns: 30 });
  });
});

describe('a reload that is too large for the store', () => {
  it('invalidates the entry that it outdates', async () => {
    const t = testCache({ store: memoryStore({ maxSize: '10kb' }), ttl: '1s', staleIfError: '1m' });
    await t.cache.getOrLoad('k', () => 'old');
    t.clock.advance('1s');
    await t.cache.getOrLoad('k', () => 'a'.repeat(20_000));
    expect(
      await t.cache.getOrLoad('k', () => Promise.reject(new Error('down'))).catch(({ message }) => message),
    ).to.equal('down');
  });
});

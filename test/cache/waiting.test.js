import { expect } from 'chai';
import { cachedRepository } from 'keepfresh';
import { gate, rejection, source, times, until } from '../support/order.js';
import { forEachStore } from '../support/stores.js';

forEachStore('a load that waits', (makeCache) => {
  function staffOn(cache, bosses, before = () => undefined) {
    const findById = async (id) => (await before(), { id, boss: bosses[id] && (await staff.findById(bosses[id])).id });
    const staff = cachedRepository({ findById }, cache);
    return staff;
  }

  it('reads its own key through a loader of its own', async () => {
    const { cache } = makeCache();
    expect(await cache.getOrLoad('a', async () => 1 + (await cache.getOrLoad('a', () => 1)))).to.equal(2);
    expect(await cache.get('a')).to.equal(2);
  });

  it('reads a record of its own batch', async () => {
    const { cache } = makeCache();
    expect(await staffOn(cache, { 2: 1 }).findByIds([1, 2])).to.deep.equal([
      { id: 1, boss: undefined },
      { id: 2, boss: 1 },
    ]);
    expect(await cache.has(2)).to.equal(true);
  });

  it('reads from a batch that reads from its own', async () => {
    const { cache } = makeCache();
    let started = 0;
    const staff = staffOn(cache, { 3: 2, 4: 1 }, () => (started++, until(() => started >= 4)));
    const records = await Promise.all([staff.findByIds([1, 3]), staff.findByIds([2, 4])]);
    expect(records.flat().map(({ boss }) => boss)).to.deep.equal([undefined, 2, undefined, 1]);
  });

  it('reads its own key by way of another cache', async () => {
    const [one, other] = [makeCache().cache, makeCache().cache];
    expect(await one.getOrLoad('a', () => other.getOrLoad('b', () => one.getOrLoad('a', () => 7)))).to.equal(7);
  });

  it('fails where the data has a cycle', async () => {
    expect((await rejection(staffOn(makeCache().cache, { 1: 1 }).findById(1))).code).to.equal('KEEPFRESH_LIMIT');
  });

  it('fails in an update that updates its own key', async () => {
    const { cache } = makeCache();
    expect((await rejection(cache.update('a', () => cache.update('a', (n = 0) => n + 1)))).code).to.equal(
      'KEEPFRESH_LIMIT',
    );
  });

  it('still shares a load between the loads that need it', async () => {
    const [{ cache, clock }, db] = [makeCache(), source()];
    const hold = db.holdNextRead();
    const pages = Promise.all(times(5, (page) => cache.getOrLoad(page, () => cache.getOrLoad('record', db.read))));
    await until(() => clock.timers === 4);
    hold.open();
    expect([await pages, db.reads]).to.deep.equal([Array(5).fill('v1'), 1]);
  });

  it('is taken over by one of its readers if it hangs', async () => {
    const [{ cache, clock }, db] = [makeCache(), source()];
    const hung = gate();
    cache.getOrLoad('a', hung.pass);
    await hung.reached;
    const readers = Promise.all(times(3, () => cache.getOrLoad('a', db.read)));
    await until(() => clock.timers === 3);
    clock.advance('10s');
    expect([await readers, db.reads]).to.deep.equal([['v1', 'v1', 'v1'], 1]);
  });
});

// Random reads and writes against a real mongod: whatever stays cached after a write must be what the query gives now.
// For a long run: SEED=7 ROUNDS=2000 npm run test:all -- test/tracking/mongodb-random.test.js
import { expect } from 'chai';
import { watchMongodb } from 'keepfresh/mongodb';
import { random } from '../chaos/random.js';
import { clientOn, describeMongodb, libraryOf, newMongoDatabase } from '../support/mongodb.js';
import { times } from '../support/order.js';
import { testCache } from '../support/stores.js';
import { closeAfterTest } from './databases.js';

const SEED = Number(process.env.SEED ?? 1);
const ROUNDS = Number(process.env.ROUNDS ?? 15);
const [READS_PER_ROUND, WRITES_PER_ROUND] = [25, 10];

const FIELDS = ['a', 'b', 'list', 'sub'];
const PATHS = [...FIELDS, 'a', 'b', 'list', 'sub.x', 'sub.y', 'list.x', 'list.0'];

/** Few values, in many types, so that filters often match. */
function generators(seed, { Binary, BSONSymbol, Decimal128, Double, Int32, Long, ObjectId }) {
  const next = random(seed);
  const oneOf = (items) => items[next(items.length)];
  const pick = (...choices) => oneOf(choices)();
  const sometimes = (make, odds = 3) => (next(odds) === 0 ? make() : {});
  const some = (make) => times(1 + next(3), make);

  const inAnyType = (n) =>
    oneOf([n, n, n, BigInt(n), new Double(n), new Int32(n), Long.fromInt(n), new Decimal128(`${n}.0`)]);
  const number = () => inAnyType(next(3));
  const text = () => oneOf(['a', 'b', '1', 'A', new BSONSymbol('a'), `${'long'.repeat(30)}${next(2)}`]);
  const objectId = () => new ObjectId(String(next(2)).repeat(24));
  const rare = () =>
    oneOf([null, undefined, true, -0, NaN, 0.5, new Date(1), objectId(), new Binary(Buffer.from('a'))]);
  const scalar = () => pick(number, number, number, text, text, rare);
  const nested = () => ({ x: scalar(), ...sometimes(() => ({ y: pick(scalar, () => some(scalar)) }), 2) });
  const list = () => times(next(4), () => pick(scalar, scalar, scalar, nested, () => some(scalar)));
  const value = () => pick(scalar, scalar, scalar, scalar, nested, list);
  const id = () => (next(6) > 0 ? inAnyType(next(14)) : pick(text, objectId, () => ({ x: next(2) })));
  const fields = () => ({
    a: value(),
    ...sometimes(() => ({ b: scalar() }), 1),
    list: list(),
    ...sometimes(() => ({ sub: nested() }), 2),
  });
  const document = () => ({ _id: id(), ...fields() });

  const condition = () =>
    pick(
      ...times(5, () => scalar),
      value,
      () => ({ $eq: value() }),
      () => ({ $in: some(scalar) }),
      () => ({ $in: [scalar(), /^a/i] }),
      () => ({ [oneOf(['$ne', '$gt', '$lte'])]: scalar() }),
      () => ({ [oneOf(['$nin', '$all'])]: some(scalar) }),
      () => oneOf([{ $exists: false }, { $size: 1 }, { $type: 'string' }, { $not: { $eq: scalar() } }]),
      () => ({ $elemMatch: { x: scalar() } }),
    );
  const byField = () => ({ [oneOf(PATHS)]: condition() });
  const byId = () => ({
    _id: pick(
      id,
      id,
      () => ({ $in: some(id) }),
      () => ({ $eq: id() }),
    ),
  });
  const filter = () =>
    pick(
      byId,
      byField,
      byField,
      byField,
      () => ({ ...byField(), ...byField() }),
      () => ({ ...byId(), ...byField() }),
      () => ({ [oneOf(['$and', '$or', '$nor'])]: [pick(byId, byField), byField()] }),
      () => oneOf([{}, { _id: { $gt: number() } }, { '_id.x': number() }, { $expr: { $eq: ['$a', '$b'] } }]),
    );
  // The id comes last, so that a query has only one right result.
  const sort = () => ({ ...sometimes(() => ({ [oneOf(['b', 'sub.x'])]: oneOf([1, -1]) }), 2), _id: 1 });
  const page = () => ({ ...sometimes(() => ({ limit: 1 + next(3) }), 2), ...sometimes(() => ({ skip: 1 })) });
  const projection = () =>
    sometimes(() => ({ projection: oneOf([{ a: 1 }, { _id: 0 }, { _id: '$b' }, { list: 0 }]) }), 5);
  const collation = () => sometimes(() => ({ collation: { locale: 'en', strength: 2 } }), 25);
  const find = () => [
    'find',
    filter(),
    { sort: sort(), ...page(), ...projection(), ...sometimes(() => ({ batchSize: 2 })) },
  ];
  const read = () =>
    pick(
      ...times(5, () => find),
      // Many documents match, so that those outside the page matter.
      () => ['find', oneOf([{}, { b: { $ne: scalar() } }]), { sort: sort(), skip: next(6), limit: 2, ...projection() }],
      () => ['find', {}, { sort: sort(), limit: 3, projection: { _id: { $literal: 'none' }, a: 1, list: 1 } }],
      () => ['findOne', filter(), { sort: sort() }],
      () => ['countDocuments', filter(), { ...page(), ...collation() }],
      () => ['distinct', oneOf(['_id', 'b']), filter()],
      () => ['aggregate', [{ $match: filter() }, { $sort: sort() }, { $limit: 2 }, { $project: { _id: '$a' } }]],
    );

  const operator = () =>
    pick(
      ...times(4, () => () => ({ $set: { [oneOf([...PATHS, 'other', 'other', 'other'])]: value() } })),
      () => ({ $unset: { [oneOf(PATHS)]: '' } }),
      () => ({ [oneOf(['$inc', '$mul', '$min', '$max'])]: { [oneOf(['b', 'sub.x', 'views'])]: number() } }),
      () => ({ [oneOf(['$push', '$addToSet', '$pull'])]: { list: scalar() } }),
      () => oneOf([{ $pop: { list: 1 } }, { $set: { 'list.$[]': scalar() } }]),
      () => ({ $rename: { [oneOf(['a', 'other'])]: oneOf(['b', 'sub.x']) } }),
    );
  const update = () => (next(15) > 0 ? { ...operator(), ...sometimes(operator) } : [{ $set: { a: '$b' } }]);
  const target = () => (next(5) > 0 ? byId() : filter());
  const upsert = () => ({ ...sometimes(() => ({ upsert: true }), 10), ...collation() });
  const write = () =>
    pick(
      ...times(3, () => () => ['insertOne', document()]),
      () => ['insertMany', some(document), { ordered: next(2) === 0 }],
      ...times(4, () => () => ['updateOne', target(), update(), upsert()]),
      ...times(2, () => () => ['updateOne', byId(), { $inc: { views: 1 } }]),
      ...times(2, () => () => ['deleteOne', byId()]),
      () => ['updateMany', target(), update(), upsert()],
      () => ['findOneAndUpdate', pick(target, filter), update(), { ...upsert(), ...projection() }],
      () => ['findOneAndDelete', filter(), projection()],
      () => [oneOf(['deleteOne', 'deleteMany']), target()],
      () => [oneOf(['replaceOne', 'findOneAndReplace']), target(), fields(), upsert()],
      () => ['bulkWrite', [{ updateOne: { filter: target(), update: update() } }, { deleteOne: { filter: byId() } }]],
    );
  return { document, read, write };
}

describeMongodb('random queries on MongoDB', () => {
  it('keeps no entry whose result a write has changed, and keeps a good share of the others', async function () {
    this.timeout(30_000 + ROUNDS * 2000);
    const [driver, { url, unwatched }, { cache, manager }] = [
      libraryOf('mongodb'),
      await newMongoDatabase(),
      testCache({ track: true }),
    ];
    const [things, twin] = [
      (await clientOn(url, {}, driver)).db().collection('things'),
      unwatched.collection('things'),
    ];
    closeAfterTest(watchMongodb(manager, driver));
    const make = generators(SEED, driver);
    const show = (value) => driver.BSON.EJSON.stringify(value);
    async function run(collection, [method, ...args]) {
      const result = await collection[method](...args);
      const items = result?.toArray ? await result.toArray() : result;
      // The order of distinct values is not defined.
      return method === 'distinct' ? items.map(show).sort().join() : show(items);
    }
    const unlessRefused = (error) => expect(error.name).to.match(/^Mongo(Server|BulkWrite)Error$/) && undefined;

    const counts = { changed: 0, unchanged: 0, kept: 0 };
    for (let round = 0; round < ROUNDS; round++) {
      await things.deleteMany({});
      await things.insertMany(times(14, make.document), { ordered: false }).catch(unlessRefused);
      await cache.clear();
      const reads = times(READS_PER_ROUND, make.read);
      // A sort by two arrays, for example, is refused.
      const load = (read, key) => cache.getOrLoad(key, () => run(things, read)).catch(unlessRefused);
      for (let step = 0; step < WRITES_PER_ROUND; step++) {
        const [before, write] = [await Promise.all(reads.map(load)), make.write()];
        await things[write[0]](...write.slice(1)).catch(unlessRefused);
        const after = await Promise.all(reads.map((read) => run(twin, read).catch(unlessRefused)));
        for (const [key, read] of reads.entries()) {
          const cached = await cache.get(key);
          if (cached !== undefined)
            expect(cached, `seed ${SEED}, round ${round}: ${show(read)} after ${show(write)}`).to.equal(after[key]);
          counts[before[key] === after[key] ? 'unchanged' : 'changed']++;
          counts.kept += cached !== undefined;
        }
      }
    }
    if (process.env.ROUNDS) console.log(counts);
    expect(counts.changed).to.be.above(ROUNDS * 10);
    // The documents have few fields, so most updates assign one that many filters use.
    expect(counts.kept / counts.unchanged).to.be.above(1 / 3);
  });
});

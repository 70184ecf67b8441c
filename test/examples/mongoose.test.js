import { expect } from 'chai';
import { expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { startServer } from '../../scripts/processes.js';
import { afterTest } from '../support/clean-up.js';
import { describeMongodb, newMongoDatabase } from '../support/mongodb.js';
import { rejection } from '../support/order.js';

const start = (MONGODB_URL) => startServer('examples/mongoose/server.ts', { MONGODB_URL, REDIS_URL: '' });

describeMongodb('the Mongoose example', () => {
  it("shows each write at once, and keeps the other persons' responses", async () => {
    const server = await start((await newMongoDatabase()).url);
    afterTest(server.stop);
    const api = supertest(server.origin);
    const add = async (name) => (await api.post('/persons').send({ name, email: 'a@example.com' }).expect(201)).body;
    await api.get('/persons').expect(200, []);
    const [ann, bob] = [await add('Ann'), await add('Bob')];
    const [ofAnn, ofBob] = [ann, bob].map(({ _id }) => `/persons/${_id}`);
    for (const check of [expectMiss, expectHit])
      for (const path of ['/persons', ofAnn, ofBob]) await api.get(path).expect(200).expect(check);

    const zoe = { ...ann, name: 'Zoe' };
    await api.put(ofAnn).send(zoe).expect(200, zoe);
    await api.get(ofAnn).expect(200, zoe);
    await api.get('/persons').expect(200, [bob, zoe]);
    await api.delete(ofAnn).expect(204);
    for (const path of [ofAnn, '/persons/nobody']) await api.get(path).expect(404);
    await api.get('/persons').expect(200, [bob]);
    await api.get(ofBob).expect(expectHit);
    await api.post('/persons').send({ name: 'Cy' }).expect(400, /email/);
    expect(server.output()).not.to.include('KEEPFRESH_');
  });

  for (const url of ['', 'postgres://127.0.0.1/persons']) {
    it(`names what is wrong with MONGODB_URL="${url}"`, async () => {
      expect((await rejection(start(url))).message).to.include('MONGODB_URL');
    });
  }
});

import { expect } from 'chai';
import { testApp } from '../support/apps.js';
import { ASYNC_ERRORS } from '../support/async-errors.js';
import { FRAMEWORKS } from '../support/frameworks.js';
import { gate, source, until } from '../support/order.js';
import { runScript } from '../support/script.js';

describe("a write handler's promise on Express", () => {
  const SET_UPS = { 'Express 5': FRAMEWORKS['Express 5'], 'Express 4 with express-async-errors': ASYNC_ERRORS };

  for (const [name, framework] of Object.entries(SET_UPS)) {
    it(`passes its error to next() once, on ${name}`, async () => {
      const t = testApp({ framework });
      const seen = [];
      t.app.use(t.evict({ all: true }), t.cacheable());
      t.app.post('/a', async () => Promise.reject(Object.assign(new Error('invalid'), { status: 422 })));
      t.app.use((error, req, res, _next) => (seen.push(error.message), res.headersSent || res.sendStatus(422)));
      const api = await t.start();
      for (let round = 0; round < 3; round++) await api.post('/a').expect(422);
      expect(seen).to.deep.equal(['invalid', 'invalid', 'invalid']);
    });

    it(`evicts again when it settles after the response, on ${name}`, async () => {
      const [t, db, slow] = [testApp({ framework }), source(), gate()];
      t.get('/a', t.cacheable({ key: 'a' }), db.read);
      const commit = async () => void (await slow.pass(), (db.value = 'v2'));
      t.app.post('/a', t.evict({ key: 'a' }), async (req, res) => (res.end(), commit()));
      const api = await t.start();
      await api.post('/a');
      await api.get('/a').expect('v1');
      slow.open();
      await until(async () => (await api.get('/a')).text === 'v2');
    });
  }

  it('is an unhandled rejection exactly where it is one without the cache', async () => {
    const { stdout } = await runScript(`
      import { setImmediate } from 'node:timers/promises';
      import express from 'express4';
      import { expressCache } from 'keepfresh/express';
      import supertest from 'supertest';
      const unhandled = [];
      process.on('unhandledRejection', ({ message }) => unhandled.push(message));
      const app = express().use(expressCache().evict({ all: true }));
      const fail = async (req, res) => {
        res.end();
        if (req.query.late) await setImmediate();
        throw new Error(req.url);
      };
      app.post('/caught', (req, res) => { const running = fail(req, res); running.catch(() => {}); return running; });
      app.post('/uncaught', fail);
      for (const url of ['/caught', '/caught?late=1', '/uncaught', '/uncaught?late=1']) await supertest(app).post(url);
      await setImmediate();
      console.log(unhandled.join());
    `);
    expect(stdout.trim()).to.equal('/uncaught,/uncaught?late=1');
  });
});

// A user's suite for an application that forgets an eviction. environment.test.js runs it.
import express from 'express';
import { expressCache } from 'keepfresh/express';
import supertest from 'supertest';

let count = 0;
const app = express()
  .get('/count', expressCache().cacheable(), (req, res) => res.json({ count }))
  .put('/count', (req, res) => res.json({ count: ++count }));
const read = () => supertest(app).get('/count').expect(200);
const write = (status) => read().then(() => supertest(app).put('/count').expect(status));

it('reads', read);
it('writes', () => write(200));
it('calls back', (done) => void read().end(done));
it('writes and calls back', (done) => void write(200).then(() => done(), done));
it('writes and fails', () => write(404));
it('skips', function () {
  this.skip();
});
it('reads again', read);

import { expect } from 'chai';
import express4 from 'express4';
import supertest from 'supertest';
import { expressWithAsyncErrors } from './async-errors.js';

describe('the copy of Express 4 with express-async-errors', () => {
  /** Responds with whether Express attached a handler to the promise that a middleware returned. */
  function appOn(express) {
    let isCaught = false;
    return express()
      .use((req, res, next) => {
        setImmediate(next);
        return { catch: () => (isCaught = true) };
      })
      .use((req, res) => void res.json(isCaught));
  }

  it('is patched, and the copy that other tests use is not', async () => {
    const responses = await Promise.all([expressWithAsyncErrors, express4].map((e) => supertest(appOn(e)).get('/')));
    expect(responses.map(({ body }) => body)).to.deep.equal([true, false]);
  });
});

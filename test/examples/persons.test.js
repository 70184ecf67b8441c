import { join } from 'node:path';
import { expect } from 'chai';
import { withEarlyHits } from 'keepfresh/express';
import { expectHit, expectMiss } from 'keepfresh/testing';
import supertest from 'supertest';
import { expressApp, koaApp } from '../../examples/persons/apps.js';
import { personController } from '../../examples/persons/controller.js';
import { PersonRepository } from '../../examples/persons/repository.js';
import { temporaryFolder } from '../../scripts/processes.js';
import { forEachSetUp } from '../support/apps.js';
import { afterTest } from '../support/clean-up.js';
import { listen } from '../support/client.js';
import { times } from '../support/order.js';
import { testCache } from '../support/stores.js';

const NEW = { name: 'New', email: 'new@example.com' };

forEachSetUp('the Person API', (_, { framework, family, makeStore, early }) => {
  let api, repository;
  beforeEach(async () => {
    repository = new PersonRepository(join(temporaryFolder(), 'persons.db'));
    afterTest(() => repository.close());
    const controller = personController(repository);
    for (const { cacheable } of Object.values(controller)) if (cacheable) cacheable.early = early;
    const app = (family === 'express' ? expressApp : koaApp)(
      testCache({ store: makeStore() }).cache,
      controller,
      framework.bare(),
    );
    const server = await listen(early ? withEarlyHits(app) : app);
    api = supertest(`http://127.0.0.1:${server.address().port}/test/v1`);
  });
  const list = async () => (await api.get('/persons').expect(200)).body;

  it('runs no query for the second GET', async () => {
    for (const url of ['/persons', '/persons/1']) {
      const { body } = await api.get(url).expect(200).expect(expectMiss);
      await api.get(url).expect(200, body).expect(expectHit);
    }
    expect(repository.queries).to.equal(2);
  });

  it('runs one query for 100 concurrent cold GETs', async () => {
    await Promise.all(
      times(100, () => api.get('/persons/1').expect(200, { id: 1, name: 'Person 1', email: 'person1@example.com' })),
    );
    expect(repository.queries).to.equal(1);
  });

  for (const [method, url, body, id, status] of [
    ['post', '/save', { id: 1, ...NEW }, 1, 200],
    ['post', '/save', { id: '01', ...NEW }, 1, 200],
    ['post', '/save', NEW, 4, 200],
    ['post', '/persons', { id: 1, ...NEW }, 4, 201],
    ['put', '/persons/1', { id: 2, ...NEW }, 1, 200],
    ['put', '/persons/01', NEW, 1, 200],
  ]) {
    it(`has the item as a hit, and in the list, after ${method} ${url} with id ${body.id}`, async () => {
      for (const read of ['/persons', `/persons/${id}`, `/persons/0${id}`]) await api.get(read);
      await api[method](url)
        .send(body)
        .expect(status, { id, ...NEW });
      await api
        .get(`/persons/${id}`)
        .expect(200, { id, ...NEW })
        .expect(expectHit);
      await api.get(`/persons/0${id}`).expect(200, { id, ...NEW });
      expect(await list())
        .to.deep.include({ id, ...NEW })
        .and.have.length(Math.max(3, id));
    });
  }

  for (const id of ['1', '01']) {
    it(`responds with 404 after DELETE /persons/${id}`, async () => {
      for (const read of ['/persons', '/persons/1', '/persons/01']) await api.get(read).expect(200);
      await api.delete(`/persons/${id}`).expect(204, '');
      for (const read of ['/persons/1', '/persons/01']) await api.get(read).expect(404);
      expect(await list()).to.have.length(2);
    });
  }

  it('refuses a body that is not UTF-8, and saves nothing', async () => {
    const before = await list();
    const text = JSON.stringify({ ...NEW, name: 'Zoë' });
    const send = (request, charset, encoding) =>
      request
        .type(`application/json${charset}`)
        .serialize((bytes) => bytes)
        .send(Buffer.from(text, encoding));
    for (const [charset, encoding] of [
      ['', 'latin1'],
      ['; charset=utf-8', 'latin1'],
      ['; charset=windows-1252', 'latin1'],
      ['; charset=utf-16le', 'utf16le'],
    ]) {
      for (const request of [api.post('/save'), api.post('/persons'), api.put('/persons/1')])
        await send(request, charset, encoding).expect(400, /must be UTF-8/);
    }
    await api
      .post('/persons')
      .send({ ...NEW, name: 'half \ud83d' })
      .expect(400, /name must/);
    expect(await repository.findAll()).to.deep.equal(before);
    await send(api.put('/persons/1'), '; charset=UTF-8', 'utf8').expect(200, /Zoë/);
    await api
      .put('/persons/1')
      .type('json')
      .send(`\ufeff${text.replace('ë', '\ufffd')}`)
      .expect(200, /Zo\ufffd/);
  });

  it('responds with 404 for an unknown id and 400 with the cause for a bad person, and changes nothing', async () => {
    const before = await list();
    for (const request of [
      api.get('/persons/9'),
      api.get('/persons/x'),
      api.delete('/persons/9'),
      api.put('/persons/9').send(NEW),
      api.post('/save').send({ id: 9, ...NEW }),
    ]) {
      await request.expect(404, /"error"/);
    }
    for (const [body, cause] of [
      [{ email: NEW.email }, /name must/],
      [{ ...NEW, email: 'none' }, /email must/],
      ['[]', /JSON object/],
      ['{"name":', /not valid JSON/],
    ]) {
      for (const request of [api.post('/save'), api.post('/persons'), api.put('/persons/1')])
        await request.type('json').send(body).expect(400, cause);
    }
    await api
      .post('/save')
      .send({ ...NEW, id: 1.5 })
      .expect(400, /id must/);
    await api.get('/persons').expect(expectHit);
    expect(await repository.findAll()).to.deep.equal(before);
  });
});

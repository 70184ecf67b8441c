import { expect } from 'chai';
import { consumer, tarball } from './consumer.js';

const SUITE = `
const { deepStrictEqual } = require('node:assert');
const express = require('express');
const Koa = require('koa');
const request = require('supertest');
const { createCache } = require('keepfresh');
const { expressCache } = require('keepfresh/express');
const { koaCache } = require('keepfresh/koa');
const { expectHit, expectMiss, resetCaches } = require('keepfresh/testing');

if (typeof jest !== 'undefined') beforeEach(resetCaches);
const apps = [
  express().use(expressCache().cacheable()).use((req, res) => res.json({ a: 1 })),
  new Koa().use(koaCache().cacheable()).use((ctx) => (ctx.body = { a: 1 })).callback(),
];
for (const app of [...apps, ...apps]) {
  it('starts empty, and then hits', async () => {
    await request(app).get('/').expect(expectMiss);
    await request(app).get('/').expect(expectHit).expect('{"a":1}');
  });
}

it('copies values from either realm', async () => {
  const cache = createCache();
  for (const value of [{ list: [new Date(1), new Map([[1, 2]])] }, structuredClone({ list: [new Date(1)] })]) {
    await cache.put('k', value);
    deepStrictEqual(+(await cache.get('k')).list[0], 1);
  }
});`;

describe("a user's test suite", () => {
  let project, oldest;
  before(async () => {
    project = await consumer(await tarball(), 'express', 'koa', 'supertest', 'mocha', 'jest@30');
    oldest = await consumer(await tarball(), 'express', 'koa', 'supertest', 'jest@28.0.0');
    oldest.write('cache.test.js', SUITE);
    project.write('cache.test.js', SUITE);
  });

  it('passes under Jest 28 and 30, with no settings', async () => {
    for (const { node } of [oldest, project]) {
      expect(JSON.parse(await node('node_modules/jest/bin/jest.js', '--json'))).to.include({
        numPassedTests: 5,
        success: true,
      });
    }
  });

  it('passes under mocha, with the root hook', async () => {
    expect(
      await project.node('node_modules/mocha/bin/mocha.js', '--require', 'keepfresh/testing', 'cache.test.js'),
    ).to.include('5 passing');
  });
});

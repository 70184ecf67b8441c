// Plain Koa routes with keys of their own. Run with: npx tsx examples/koa.ts
import type { AddressInfo } from 'node:net';
import { bodyParser } from '@koa/bodyparser';
import Router from '@koa/router';
import { koaCache } from 'keepfresh/koa';
import Koa from 'koa';

const notes = new Map([['1', { id: '1', text: 'First note' }]]);
const cached = koaCache();
const router = new Router();

router.get('/notes', cached.cacheable({ tags: ['list'] }), (ctx) => {
  ctx.body = [...notes.values()];
});

router.get('/notes/:id', cached.cacheable({ key: 'note:{params.id}' }), (ctx) => {
  ctx.body = notes.get(ctx.params.id) ?? ctx.throw(404);
});

router.put('/notes/:id', cached.put({ key: 'note:{params.id}' }), cached.evict({ tags: ['list'] }), (ctx) => {
  const { text } = ctx.request.body as { text?: unknown };
  const note = { id: ctx.params.id, text: typeof text === 'string' ? text : ctx.throw(400, 'text must be a string.') };
  notes.set(note.id, note);
  ctx.body = note;
});

router.delete('/notes/:id', cached.evict({ key: 'note:{params.id}', tags: ['list'] }), (ctx) => {
  ctx.status = notes.delete(ctx.params.id) ? 204 : 404;
});

const app = new Koa().use(bodyParser()).use(router.routes());
const server = app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', () => {
  console.log(`curl -i http://127.0.0.1:${(server.address() as AddressInfo).port}/notes/1`);
});

// Plain Express routes with keys of their own. Run with: npx tsx examples/express.ts
import type { AddressInfo } from 'node:net';
import express from 'express';
import { expressCache } from 'keepfresh/express';

const notes = new Map([['1', { id: '1', text: 'First note' }]]);
const cached = expressCache();
const app = express().use(express.json());

app.get('/notes', cached.cacheable({ tags: ['list'] }), (_req, res) => {
  res.json([...notes.values()]);
});

app.get('/notes/:id', cached.cacheable({ key: 'note:{params.id}' }), (req, res) => {
  if (notes.has(req.params.id)) res.json(notes.get(req.params.id));
  else res.sendStatus(404);
});

app.put('/notes/:id', cached.put({ key: 'note:{params.id}' }), cached.evict({ tags: ['list'] }), (req, res) => {
  if (typeof req.body?.text !== 'string') return void res.status(400).json({ error: 'text must be a string.' });
  notes.set(req.params.id, { id: req.params.id, text: req.body.text });
  res.json(notes.get(req.params.id));
});

app.delete('/notes/:id', cached.evict({ key: 'note:{params.id}', tags: ['list'] }), (req, res) => {
  res.sendStatus(notes.delete(req.params.id) ? 204 : 404);
});

const server = app.listen(Number(process.env.PORT ?? 3000), '127.0.0.1', (error) => {
  if (error) throw error;
  console.log(`curl -i http://127.0.0.1:${(server.address() as AddressInfo).port}/notes/1`);
});

// The Person API on Mongoose. It has no keys and no evictions: the watcher learns them from the queries.
import express, { type NextFunction, type Request, type Response } from 'express';
import { createCacheManager } from 'keepfresh';
import { expressCache } from 'keepfresh/express';
import { watchMongodb } from 'keepfresh/mongodb';
import mongoose from 'mongoose';
import { jsonBody } from '../json-body.js';
import { HttpError, parsePerson } from '../persons/person.js';
import { explain, INSPECTOR, isLoopback, quit, readSettings, serve } from '../serving.js';

const { MONGODB_URL } = process.env;
if (!MONGODB_URL) quit('Set MONGODB_URL, such as mongodb://127.0.0.1/persons.');
const { port, store } = readSettings('mongoose-example:');

const manager = createCacheManager({ track: true, store }).on('error', (error) => console.error(error.message));
watchMongodb(manager, mongoose);
const { cacheable, inspector } = expressCache(manager.cache('persons'));

const Person = mongoose.model('Person', new mongoose.Schema({ name: String, email: String }, { versionKey: false }));

const notFound = (): HttpError => new HttpError(404, 'There is no such person.');

function found<T>(person: T): NonNullable<T> {
  if (!person) throw notFound();
  return person;
}

const persons = express.Router().use(jsonBody, cacheable({ scope: 'public' }));
persons.param('id', (_req, _res, next, id: string) =>
  next(mongoose.isObjectIdOrHexString(id) ? undefined : notFound()),
);
persons.get('/', async (_req, res) => res.json(await Person.find().sort('name')));
persons.get('/:id', async (req, res) => res.json(found(await Person.findById(req.params.id))));
persons.post('/', async (req, res) => res.status(201).json(await Person.create(parsePerson(req.body))));
persons.put('/:id', async (req, res) => {
  const person = found(await Person.findById(req.params.id));
  res.json(await person.set(parsePerson(req.body)).save());
});
persons.delete('/:id', async (req, res) => {
  found(await Person.findByIdAndDelete(req.params.id));
  res.status(204).end();
});

const app = express();
app.use(INSPECTOR, inspector({ authorize: isLoopback }));
app.use('/persons', persons);
app.use((error: unknown, _req: Request, res: Response, _next: NextFunction) => {
  const { status, body } = explain(error);
  res.status(status).json(body);
});

await mongoose.connect(MONGODB_URL).catch((error: Error) => quit(`Cannot connect to MONGODB_URL: ${error.message}`));
serve(
  app,
  port,
  (origin) => `Persons API on Mongoose at ${origin}/persons
Inspector at ${origin}${INSPECTOR}

Watch the Cache-Status header:
  curl -i ${origin}/persons    # a miss, and then a hit
  curl -i ${origin}/persons -H 'Content-Type: application/json' -d '{"name":"Ann","email":"ann@example.com"}'
  curl -i ${origin}/persons    # a miss, with Ann
`,
);

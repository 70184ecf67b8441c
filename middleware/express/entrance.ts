import type { IncomingMessage, ServerResponse } from 'node:http';
import { noteArrival } from '../../lib/http/request/arrival.js';

interface Application {
  parent?: Application;
  handle?: (req: IncomingMessage, res: ServerResponse, done?: unknown) => unknown;
  [WATCHED]?: true;
}

const WATCHED = Symbol.for('keepfresh.express-entrance');

/** For requests that Node does not announce, as those of serverless adapters: the application is made to. */
export function watchEntrance(application: object): void {
  let app = application as Application;
  while (app.parent) app = app.parent;
  const original = app.handle;
  if (app[WATCHED] || !original) return;
  app[WATCHED] = true;
  function handle(this: unknown, req: IncomingMessage, res: ServerResponse, done?: unknown): unknown {
    noteArrival(req, res);
    return original!.call(this, req, res, done);
  }
  app.handle = handle;
}

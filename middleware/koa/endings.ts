import type { ParameterizedContext } from 'koa';
import type { Ending } from '../../lib/http/recording.js';
import { internalsOf, kindOfBody } from './response.js';

/** Once the handler has ended: tells of that, and of the end of outer middleware if no response will show it. */
export function reportEndings(ctx: ParameterizedContext, failed: boolean, onEnded: (ending: Ending) => void): void {
  const { res } = ctx;
  const body = internalsOf(ctx)._body;
  const ending = { failed, result: kindOfBody(ctx, body) === 'json' ? body : undefined };
  const hadResponded = res.headersSent;
  onEnded(ending);

  // It is the first thing that Koa reads when all middleware has ended, also for a client who has gone.
  let { respond } = ctx;
  Object.defineProperty(ctx, 'respond', {
    configurable: true,
    enumerable: true,
    set: (value: boolean) => (respond = value),
    get() {
      if (hadResponded || (!ctx.writable && !res.writableEnded)) onEnded(ending);
      return respond;
    },
  });
}

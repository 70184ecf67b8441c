import type { ServerResponse } from 'node:http';
import { Socket } from 'node:net';
import { noop } from '../../../support/maybe.js';

type Undo = () => void;

/** Gives an object other properties for a while. */
function override(target: object, properties: Record<string, unknown>): Undo {
  const before = Object.keys(properties).map((name) => [name, Object.getOwnPropertyDescriptor(target, name)] as const);
  for (const [name, value] of Object.entries(properties)) {
    Object.defineProperty(target, name, { value, configurable: true, writable: true });
  }
  return () => {
    for (const [name, own] of before) {
      if (own) Object.defineProperty(target, name, own);
      else Reflect.deleteProperty(target, name);
    }
  };
}

function refuseHeader(): never {
  throw Object.assign(new Error('Cannot set headers after they are sent to the client'), {
    code: 'ERR_HTTP_HEADERS_SENT',
  });
}

/** Makes a response whose head is being held look as it would once that had left. */
export function seemSent(res: ServerResponse): Undo {
  return override(res, {
    headersSent: true,
    setHeader: refuseHeader,
    appendHeader: refuseHeader,
    removeHeader: refuseHeader,
  });
}

/** Not under an adapter with a socket of its own making, which would take the answer for sent and return without it. */
export function seemEnded(res: ServerResponse): Undo {
  if (res.socket && !(res.socket instanceof Socket) && !('stream' in res)) return noop;
  return override(res, { finished: true, writableEnded: true });
}

/**
 * A handler may close the connection once it has answered, and Express destroys it if the handler then throws. The
 * answer that is being held must leave first, as it would have without the cache.
 */
export function deferClose(res: ServerResponse): Undo {
  const socket = 'stream' in res ? null : res.socket;
  if (typeof socket?.destroySoon !== 'function') return noop;
  const { destroy } = socket;
  let wanted = false;
  const note = (): Socket => {
    wanted = true;
    return socket;
  };
  const undo = override(socket, {
    end: note,
    destroySoon: note,
    destroy: (error?: Error) => (error ? destroy.call(socket, error) : note()),
  });
  return () => {
    undo();
    if (wanted) socket.destroySoon();
  };
}

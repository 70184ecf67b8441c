import type { ServerResponse } from 'node:http';

export type Method = (this: ServerResponse, ...args: unknown[]) => unknown;

/** The ways to write a response. Compression middleware adds `flush`. */
export interface Writers {
  writeHead: Method;
  write: Method;
  end: Method;
  flushHeaders: Method;
  flush?: Method | undefined;
}

const NAMES = ['writeHead', 'write', 'end', 'flushHeaders'] as const;

/** Makes a response call these methods last, so that they can be replaced after middleware has wrapped its own. */
export function lowestWriters(res: ServerResponse): Writers {
  const own = res as unknown as Writers;
  const writers = {} as Writers;
  for (const name of NAMES) {
    // Express has yet to swap the prototype.
    const inherited: Method = (...args) => (Reflect.getPrototypeOf(res) as Writers)[name].apply(res, args);
    const relay: Method = (...args) => writers[name].apply(res, args);
    writers[name] = Object.hasOwn(res, name) ? own[name] : inherited;
    own[name] = relay;
  }
  return writers;
}

import { hash } from 'node:crypto';
import { KeepfreshError, show } from '../../support/errors.js';
import { hasMethods } from '../../support/options.js';
import { SCRIPT } from './script.js';

/** An instance of ioredis's `Redis` or `Cluster`, or what node-redis's `createClient` or `createCluster` gives. */
export interface RedisClient {
  sendCommand(...args: never[]): unknown;
}

type Argument = string | Buffer;

/** Runs the script. */
export type Evaluate = (keys: readonly string[], args: readonly Argument[]) => Promise<Buffer[]>;

type Send = (command: 'EVAL' | 'EVALSHA', script: string, ...rest: Parameters<Evaluate>) => Promise<Buffer[]>;
type Command = (...args: unknown[]) => Promise<Buffer[]>;

interface NodeRedis {
  readonly sendCommand: Command;
  readonly options?: { readonly keyPrefix?: Argument };
  readonly _keyPrefix?: Argument;
}

const SHA = hash('sha1', SCRIPT);
/** node-redis names reply types by their first byte in the protocol. */
const AS_BUFFERS = { typeMapping: { ['$'.charCodeAt(0)]: Buffer } };

export function connect(client: RedisClient): Evaluate {
  const send = senderFor(client);
  return async (keys, args) => {
    try {
      return await send('EVALSHA', SHA, keys, args);
    } catch (error) {
      // A restart, a failover or SCRIPT FLUSH has emptied the script cache. EVAL fills it again.
      if (String((error as Error | undefined)?.message).startsWith('NOSCRIPT')) return send('EVAL', SCRIPT, keys, args);
      throw error;
    }
  };
}

function senderFor(client: unknown): Send {
  if (hasMethods(client, 'evalBuffer', 'evalshaBuffer')) {
    const ioredis = client as Record<'evalBuffer' | 'evalshaBuffer', Command>;
    return (command, script, keys, args) =>
      ioredis[command === 'EVAL' ? 'evalBuffer' : 'evalshaBuffer']([script, keys.length, ...keys, ...args]);
  }
  if (hasMethods(client, 'sendCommand', 'evalSha', 'withTypeMapping')) {
    const redis = client as NodeRedis;
    const isRouted = hasMethods(client, 'getSlotMaster');
    const isSentinel = hasMethods(client, 'getSentinelNode');
    // Unlike ioredis, it leaves the keys of a raw command as they are.
    const keyPrefix = String(redis.options?.keyPrefix ?? redis._keyPrefix ?? '');
    return (command, script, keys, args) => {
      const named = keys.map((key) => keyPrefix + key);
      const words = [command, script, String(keys.length), ...named, ...args];
      if (isRouted) return redis.sendCommand(named[0], false, words, AS_BUFFERS);
      return isSentinel ? redis.sendCommand(false, words, AS_BUFFERS) : redis.sendCommand(words, AS_BUFFERS);
    };
  }
  throw new KeepfreshError(
    'KEEPFRESH_UNKNOWN_CLIENT',
    `client of redisStore() is ${show(client)} that keepfresh does not know. Give an instance of ioredis 5 or ` +
      'later, or a client or cluster of node-redis 5 or later. Await it first if it is a promise.',
  );
}

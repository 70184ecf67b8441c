import { KeepfreshError, show } from '../../../support/errors.js';
import { type MaybePromise, noop, orElse } from '../../../support/maybe.js';
import { hasMethods } from '../../../support/options.js';

/** An instance of ioredis's `Redis` or `Cluster`, or what node-redis's `createClient` or `createCluster` gives. */
export interface RedisClient {
  sendCommand(...args: never[]): unknown;
}

export type Argument = string | Buffer;

/** A connection of keepfresh's own, for messages. Its socket is unreferenced where the library allows that. */
export interface Listener {
  subscribe(channel: string): Promise<unknown>;
  close(): void;
}

/** What keepfresh needs of a client, whichever library it is from. */
export interface Driver {
  send(
    command: 'EVAL' | 'EVALSHA',
    script: string,
    keys: readonly string[],
    args: readonly Argument[],
  ): Promise<Buffer[]>;
  /** Makes a Cluster client ask for the present masters. It would wait for a silent one for ever. */
  rediscover(): void;
  /** `'lost'` is for any change of connection, and `'end'` for the client's being closed. */
  on(event: 'lost' | 'end', listener: () => void): void;
  /** Whether the application's client is connected. */
  isReady(): boolean;
  listen(onMessage: (channel: string, message: string) => void): Listener;
  /** Whether it stays on a former master after a planned failover. */
  readonly missesFailovers: boolean;
}

type Command = (...args: unknown[]) => Promise<Buffer[]>;

interface Emitter {
  on?(event: string, listener: (...args: string[]) => void): unknown;
}

interface IoRedis extends Emitter {
  readonly evalBuffer: Command;
  readonly evalshaBuffer: Command;
  readonly subscribe: Command;
  readonly status?: string;
  readonly isCluster?: boolean;
  readonly options?: { readonly sentinels?: unknown; readonly failoverDetector?: boolean };
  readonly stream?: { unref(): void };
  readonly subscriber?: { getInstance(): IoRedis | null };
  refreshSlotsCache?(done: () => void): void;
  nodes?(): IoRedis[];
  duplicate(...args: unknown[]): IoRedis;
  disconnect(): void;
}

interface NodeRedis extends Emitter {
  readonly sendCommand: Command;
  readonly subscribe: Command;
  readonly options?: { readonly keyPrefix?: Argument };
  readonly _keyPrefix?: Argument;
  readonly _slots?: { rediscover(startWith: NodeRedis): Promise<unknown> };
  readonly masters?: readonly unknown[];
  readonly isOpen: boolean;
  readonly isReady?: boolean;
  nodeClient(node: unknown): MaybePromise<NodeRedis>;
  ping(): Promise<unknown>;
  duplicate(): NodeRedis;
  connect(): Promise<unknown>;
  unref?(): void;
  destroy(): unknown;
}

/** node-redis names reply types by their first byte in the protocol. */
const AS_BUFFERS = { typeMapping: { ['$'.charCodeAt(0)]: Buffer } };

export function driverFor(client: RedisClient): Driver {
  if (hasMethods(client, 'evalBuffer', 'evalshaBuffer')) return onIoRedis(client as unknown as IoRedis);
  if (hasMethods(client, 'sendCommand', 'evalSha', 'withTypeMapping'))
    return onNodeRedis(client as unknown as NodeRedis);
  throw new KeepfreshError(
    'KEEPFRESH_UNKNOWN_CLIENT',
    `client of redisStore() is ${show(client)} that keepfresh does not know. Give an instance of ioredis 5 or ` +
      'later, or a client or cluster of node-redis 5 or later. Await it first if it is a promise.',
  );
}

function onIoRedis(client: IoRedis): Driver {
  return {
    missesFailovers: Boolean(client.options?.sentinels) && !client.options?.failoverDetector,
    send: (command, script, keys, args) =>
      client[command === 'EVAL' ? 'evalBuffer' : 'evalshaBuffer']([script, keys.length, ...keys, ...args]),
    isReady: () => client.status === 'ready',
    rediscover: () => client.refreshSlotsCache?.(noop),
    on(event, listener) {
      for (const name of event === 'end' ? ['end'] : ['close', '-node']) client.on?.(name, listener);
    },
    listen(onMessage) {
      const options = { enableOfflineQueue: true, lazyConnect: false };
      const own = client.isCluster ? client.duplicate([], options) : client.duplicate(options);
      const unref = (): void => {
        for (const node of [own, own.subscriber?.getInstance(), ...(own.nodes?.() ?? [])]) node?.stream?.unref();
      };
      own.on!('error', noop);
      own.on!('message', onMessage);
      own.on!('ready', unref);
      return { subscribe: (channel) => own.subscribe(channel).then(unref), close: () => own.disconnect() };
    },
  };
}

function onNodeRedis(client: NodeRedis): Driver {
  const isRouted = hasMethods(client, 'getSlotMaster');
  const isSentinel = hasMethods(client, 'getSentinelNode');
  // Unlike ioredis, it leaves the keys of a raw command as they are.
  const keyPrefix = String(client.options?.keyPrefix ?? client._keyPrefix ?? '');
  return {
    missesFailovers: false,
    isReady: () => client.isOpen && client.isReady !== false,
    send(command, script, keys, args) {
      const named = keys.map((key) => keyPrefix + key);
      const words = [command, script, String(keys.length), ...named, ...args];
      if (isRouted) return client.sendCommand(named[0], false, words, AS_BUFFERS);
      return isSentinel ? client.sendCommand(false, words, AS_BUFFERS) : client.sendCommand(words, AS_BUFFERS);
    },
    rediscover() {
      if (!isRouted) return;
      const reachable = (client.masters ?? []).map(async (master) => {
        const node = await client.nodeClient(master);
        return node.ping().then(() => node);
      });
      Promise.any(reachable)
        .then((node) => client._slots?.rediscover(node))
        .catch(noop);
    },
    on(event, listener) {
      const names = event === 'end' ? ['end', 'disconnect'] : ['reconnecting', 'node-reconnecting', 'topology-change'];
      for (const name of names) client.on?.(name, listener);
    },
    listen(onMessage) {
      const own = client.duplicate();
      own.on!('error', noop);
      const connected = own.connect();
      const destroy = (): void => void orElse(() => own.isOpen && own.destroy(), noop);
      return {
        async subscribe(channel) {
          await connected;
          await own.subscribe(channel, (message: string) => onMessage(channel, message));
          own.unref?.();
        },
        close() {
          destroy();
          // A socket that was still connecting outlives the first.
          connected.then(destroy, noop);
        },
      };
    },
  };
}

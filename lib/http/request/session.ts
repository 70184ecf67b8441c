import type { IncomingMessage } from 'node:http';
import { kindOf } from '../../support/kinds.js';
import type { Exchange } from '../exchange.js';
import { RequestState } from '../request-state.js';

type Fields = Record<string, unknown>;

interface SessionStore {
  createSession?: (req: IncomingMessage, data: unknown) => unknown;
}

const FLASH = /^_*flash(es|_?messages?|_?msgs?|_?data)?$/i;

/** The places that held something when express-session loaded the request's session. */
const LOADED = new RequestState<readonly string[]>('session');
/** Set on the request that showed the cache a session store, whose own session was loaded unseen. */
const LOADED_UNSEEN = new RequestState<true>('session-unseen');
const watchedStores = new WeakSet<object>();

/** An empty list or object is nothing: reading connect-flash's messages, when there are none, leaves one behind. */
function isEmpty(value: unknown, depth = 4): boolean {
  if (value === undefined || value === null || value === '' || typeof value === 'function') return true;
  if (typeof value !== 'object' || depth === 0 || !['Object', 'Array'].includes(kindOf(value))) return false;
  return Object.values(value).every((item) => isEmpty(item, depth - 1));
}

/** Equal for two states of a session that hold the same. Empty for none. */
export function sessionText(session: unknown): string {
  if (session === undefined || session === null) return '';
  try {
    const fields = Object.entries(JSON.parse(JSON.stringify(session)) as Fields);
    const held = fields.filter(([name, value]) => name !== 'cookie' && !isEmpty(value));
    return held.length === 0 ? '' : JSON.stringify(held.sort(([a], [b]) => (a < b ? -1 : 1)));
  } catch {
    // Nobody can tell whether such a session has changed.
    return String(Math.random());
  }
}

/** Whether the request has a message to be shown once: still in its session, or taken out by outer middleware. */
export function hasFlash(exchange: Exchange): boolean {
  const { req } = exchange;
  watchStore(req);
  if (holdsFlash(exchange.state)) return true;
  // Asking for a session can start one.
  const session = req.headers.cookie === undefined ? undefined : exchange.session;
  if (session === undefined) return false;
  if (holdsFlash(session)) return true;
  const loaded = LOADED.of(req);
  if (!loaded) return false;
  const left = placesIn(session);
  return loaded.some((place) => !left.includes(place));
}

/** Whether outer middleware may have moved a message from the session to the state without being seen. */
export function mayHaveFlash({ req, state }: Exchange): boolean {
  if (!LOADED_UNSEEN.of(req) || req.headers.cookie === undefined) return false;
  return Object.entries(state as Fields).some(([name, value]) => name !== 'user' && !isEmpty(value));
}

function holdsFlash(holder: unknown): boolean {
  for (const name in holder as Fields) if (FLASH.test(name) && !isEmpty((holder as Fields)[name])) return true;
  return false;
}

function placesIn(session: unknown): string[] {
  const filled = (holder: unknown): [string, unknown][] =>
    Object.entries(Object(holder) as Fields).filter(([name, value]) => name !== 'cookie' && !isEmpty(value));
  return filled(session).flatMap(([name, value]) =>
    FLASH.test(name) ? filled(value).map(([type]) => `${name}.${type}`) : name,
  );
}

/** express-session keeps no record that others can read of what it loaded, so its store is made to leave one. */
function watchStore(req: IncomingMessage): void {
  const store = (req as { sessionStore?: SessionStore }).sessionStore;
  const create = store?.createSession;
  if (!store || typeof create !== 'function' || watchedStores.has(store)) return;
  watchedStores.add(store);
  LOADED_UNSEEN.set(req, true);
  function createSession(this: unknown, request: IncomingMessage, data: unknown): unknown {
    LOADED.set(request, placesIn(data));
    return create!.call(this, request, data);
  }
  Reflect.defineProperty(store, 'createSession', { value: createSession, configurable: true, writable: true });
}

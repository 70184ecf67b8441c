/*
 * Outer middleware that wraps `res.json` or `res.send` runs on every request, and may treat each in its own way. So the
 * cache stores the first call that reaches such a wrapper, and a hit makes that call again. This gives the same response
 * unless something that a hit lacks has had a part in the miss:
 *
 *   - the wrapper has read what the handler left on the request, and has changed the response;
 *   - inner middleware has changed the response after the wrapper handed it on;
 *   - the wrapper has edited the value by way of an object that is also on the request.
 *
 * Such a response is not stored.
 */
import { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Request, Response } from 'express';
import type { Exchange } from '../../lib/http/exchange.js';
import { type Body, sameBytes } from '../../lib/http/protocol/body.js';
import type { SentValue } from '../../lib/http/recording.js';
import { RequestWatch } from '../../lib/http/request/request-watch.js';
import { textOfSent } from '../../lib/http/response/content.js';
import { HeaderSnapshot } from '../../lib/http/response/header-watch.js';
import { StateWatch } from '../../lib/http/response/state-watch.js';

type Method = ((this: unknown, ...args: unknown[]) => unknown) & { [INTERCEPTS]?: Method | null };
type Methods = Record<'json' | 'send' | 'end' | 'write' | 'writeHead', Method>;

/** On the cache's own stand-in for a method: the wrapper below it, or `null` if that is Express's own method. */
const INTERCEPTS = Symbol.for('keepfresh.intercepts');

const NODE_FIELDS = new Set(Object.keys(new IncomingMessage(undefined as unknown as Socket)));
const RESPONSE_FIELDS = /^(_|(statusCode|statusMessage|json|send|write|writeHead|end|flush\w*|on|setHeader|req)$)/;
const isRequestField = (name: string): boolean =>
  name !== 'url' && (NODE_FIELDS.has(name) || name[0] === '_' || name === 'headers' || name === 'res');

/** Which of the two methods outer middleware has wrapped, or the application has overridden on `app.response`. */
export function wrappedMethods(res: Response): Exchange['wrapped'] {
  if (isWrapped(res, 'send')) return isWrapped(res, 'json') ? 'both' : 'send';
  return isWrapped(res, 'json') ? 'json' : undefined;
}

function isWrapped(res: Response, name: 'json' | 'send'): boolean {
  if (!Object.hasOwn(res, name)) return isOverridden(Reflect.getPrototypeOf(res), name);
  let method: Method | null | undefined = res[name] as Method;
  while (method && INTERCEPTS in method) method = method[INTERCEPTS];
  return method !== null;
}

/** Express's own method is the last of its name among the prototypes. */
function isOverridden(prototype: object | null, name: string): boolean {
  if (!prototype) return false;
  const next = Reflect.getPrototypeOf(prototype);
  return Object.hasOwn(prototype, name) ? next !== null && name in next : isOverridden(next, name);
}

/** All that Express makes `req.query` from. */
interface QuerySource {
  readonly text: string;
  readonly parser: unknown;
}

function querySourceOf({ url, app }: Request): QuerySource {
  const start = url.indexOf('?');
  return { text: start < 0 ? '' : url.slice(start), parser: app.get('query parser fn') };
}

/** Made after the gate, and before the handler. */
export class WrapperWatch {
  private readonly methods: Methods;
  /** As outer middleware left them, and as the cache has. */
  private readonly outer: Pick<Methods, 'json' | 'send'>;
  private readonly own: Methods;
  private readonly state: StateWatch;
  private readonly query: QuerySource;
  private hasSent = false;
  private isEdited = false;
  /** What has gone into inner middleware and has yet to come out. */
  private entered: { readonly text: Body | undefined; readonly headers: HeaderSnapshot } | undefined;

  constructor(
    private readonly req: Request,
    private readonly res: Response,
    private readonly onValue: (sent: SentValue) => void,
  ) {
    const methods = res as unknown as Methods;
    this.methods = methods;
    this.outer = { json: methods.json, send: methods.send };
    if (isWrapped(res, 'send')) this.intercept('send');
    // With `keep: 'result'` and no wrapper, the value is taken at Express's own method.
    if (isWrapped(res, 'json') || !isWrapped(res, 'send')) this.intercept('json');
    const { json, send, end, write, writeHead } = methods;
    this.own = { json, send, end, write, writeHead };
    this.query = querySourceOf(req);
    this.state = new StateWatch([
      [req, isRequestField],
      [res, (name) => RESPONSE_FIELDS.test(name)],
    ]);
  }

  /** For a response from the cache that takes the handler's place. */
  restore(): void {
    Object.assign(this.res, this.outer);
  }

  private intercept(name: 'json' | 'send'): void {
    const { res, methods } = this;
    const wrapper = methods[name];
    const isInherited = !Object.hasOwn(res, name);
    const standIn: Method = (...args) => {
      const sent = { value: args[0], method: name === 'send' ? name : undefined };
      if (this.hasSent) this.cameOut(() => textOfSent(sent));
      else this.take(sent, args.length);
      // A mounted application swaps the prototype. A hit would not reach its override.
      const method = isInherited ? (Reflect.getPrototypeOf(res) as Methods)[name] : wrapper;
      this.isEdited ||= method !== wrapper;
      try {
        // Express's own method is no wrapper, and may call inner middleware.
        return standIn[INTERCEPTS]
          ? this.withRequestWatch(false, () => method.apply(res, args))
          : method.apply(res, args);
      } catch (error) {
        this.isEdited = true;
        throw error;
      }
    };
    standIn[INTERCEPTS] = isWrapped(res, name) ? wrapper : null;
    methods[name] = standIn;
  }

  private take(sent: SentValue, argumentCount: number): void {
    const { res, state, methods, own } = this;
    this.hasSent = true;
    // Express 4 also takes a status, before or after the body.
    this.isEdited = argumentCount > 1;
    const [text, headers, isShared] = [textOfSent(sent), new HeaderSnapshot(res), state.isIn(sent.value)];
    const { statusCode } = res;
    const isRepeatable = (leaving: Body | undefined): boolean => {
      this.cameOut(() => leaving);
      const isAltered = (): boolean =>
        !sameBytes(text ?? '', leaving ?? '') || res.statusCode !== statusCode || headers.hasNewHeaders();
      if ((state.stop() && isAltered()) || this.isEdited) return false;
      return !isShared || sameBytes(text ?? '', textOfSent(sent) ?? '');
    };
    this.onValue({ ...sent, isRepeatable });

    if (methods.send !== own.send && !sent.method) this.noteEntry('send');
    if (methods.json !== own.json && sent.method) this.noteEntry('json');
    if (methods.end !== own.end || methods.write !== own.write || methods.writeHead !== own.writeHead)
      this.noteEntry('end');
    // A mounted router takes its path off `req.url`, from which Express 5 parses `req.query` at each read.
    const { text: queryText, parser } = querySourceOf(this.req);
    if (queryText === this.query.text && parser === this.query.parser && 'query' in this.req)
      state.exempt(this.req, 'query');
    state.start();
  }

  /** Inner middleware has wrapped this method, and Express is about to call it. */
  private noteEntry(name: 'json' | 'send' | 'end'): void {
    const { res, methods } = this;
    const inner = methods[name];
    const noting: Method = (...args) => {
      const text = textOfSent({ value: args[0], method: name === 'json' ? undefined : 'send' });
      this.entered ??= { text, headers: new HeaderSnapshot(res) };
      return this.withRequestWatch(true, () => inner.apply(res, args));
    };
    methods[name] = noting;
  }

  /** An outer wrapper runs on each hit, so what it reads of the request picks no variant. */
  private withRequestWatch(isInner: boolean, call: () => unknown): unknown {
    const watch = RequestWatch.of(this.req);
    return watch ? watch.counting(isInner, call) : call();
  }

  private cameOut(text: () => Body | undefined): void {
    const { entered } = this;
    this.entered = undefined;
    if (entered) this.isEdited ||= !sameBytes(entered.text ?? '', text() ?? '') || entered.headers.hasNewHeaders();
  }
}

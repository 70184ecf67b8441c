import type { ObjectCopy } from '../cache/copying/object-copy.js';
import type { MaybePromise } from '../support/maybe.js';
import type { Reason } from '../support/result.js';
import type { Body } from './protocol/body.js';
import type { ResponseHeaders } from './protocol/response-headers.js';

/** How a body was handed to Node, which decides the bytes of a header value that is not ASCII. Part of the stored format. */
export interface WriteMode {
  /** The headers left in one string with the body, and so as UTF-8 and not as Latin-1. */
  readonly asText: boolean;
  /** The headers were fixed before the body was known. Otherwise Node re-encodes `Content-Disposition`. */
  readonly afterHead: boolean;
}

/** The names of the properties that lead to a place in a value. */
export type Path = readonly string[];

/** What a Koa handler left in `ctx.body`, where outer middleware can see it. Part of the stored format. */
export interface HandlerBody {
  /** `'status'` is a status that the handler set, without a body. */
  readonly kind: 'json' | 'text' | 'bytes' | 'stream' | 'null' | 'status' | 'error';
  /** The handler wrote to `ctx.res` itself, and began before or after it returned. `ctx.body` had no part in it. */
  readonly raw?: 'before' | 'after' | undefined;
  /** For a value that its JSON does not give back, and for an error. */
  readonly copy?: ObjectCopy | undefined;
  /** The value has something that neither its JSON nor `copy` gives back. */
  readonly lossy?: boolean | undefined;
  /** Objects that are both in the value and in the request's state, where outer middleware can edit them. */
  readonly shared?: readonly { readonly inBody: Path; readonly inState: Path }[] | undefined;
}

/** What outer middleware has made of a body. An envelope holds the handler's JSON unchanged. */
export type BodyChange = 'same' | 'recoded' | 'enveloped' | 'changed';

/** A handler's whole response, as it is about to leave. */
export interface CapturedResponse {
  /** Absent if the handler has left the body to the framework. */
  readonly body: Body | undefined;
  /** What is leaving in its place, where outer middleware has had its turn. */
  readonly leaving?: Body | undefined;
  readonly writing: WriteMode;
  readonly change: BodyChange;
  readonly given?: HandlerBody | undefined;
  /** Set if a hit could not repeat this response. */
  readonly refusal?: Reason | undefined;
}

/** A value that the handler hands to the framework, or to an outer wrapper of `res.json` or `res.send`. */
export interface SentValue {
  readonly value: unknown;
  /** Absent for `res.json` and `ctx.body`. */
  readonly method?: 'send' | undefined;
  /** Asked as the response leaves: whether sending the value again would give the same response. */
  isRepeatable?(leaving: Body | undefined): boolean;
}

/** What to send, once the headers are on the response. */
export interface Outgoing {
  readonly status: number;
  /** Absent for statuses without a body, and where the framework supplies its own. */
  readonly body?: Body | undefined;
  readonly writing?: WriteMode | undefined;
  /** A handler's value, for the framework to send. With `json`, text too is sent as JSON. */
  readonly result?: (SentValue & { readonly json?: boolean }) | undefined;
}

/** A response from the cache, with the handler's headers in place, that outer middleware has yet to see. */
export interface CachedResponse {
  readonly status: number;
  readonly body: Body | undefined;
  readonly given: HandlerBody | undefined;
  /** Whether the entry holds a value in place of bytes. */
  readonly isResult: boolean;
  /** Sets the last headers, and gives the stored response in this client's form. */
  present(): Outgoing;
  /** In place of `present`, where outer middleware has made a response of its own from this one. */
  presentAltered(change: BodyChange): Outgoing | undefined;
  onError(error: unknown): void;
}

/** Sets the last headers just before they leave. Gives what to send instead of the handler's response, if anything. */
export type Finish = () => Outgoing | undefined;

/** Sees a response at the gate, just before the client does. It gets `whole`, or `open` and what follows that. */
export interface Recorder {
  /** False once it wants the response to pass untouched. */
  readonly active: boolean;
  /** The status and headers are final, and the body may be long in coming. */
  headersFixed?(): void;
  /** Whether to hold back a body written in parts that has reached `bytes`, in the hope of getting it whole. */
  gathers?(bytes: number): boolean;
  whole(response: CapturedResponse): MaybePromise<Finish | undefined>;
  open(writing: WriteMode, given?: HandlerBody): MaybePromise<Finish | undefined>;
  /** What was held has been handed on, so the hooks on `writeHead` have run. */
  released?(): void;
  chunk?(bytes: Body): void;
  /** The end of the stream waits for this. */
  end?(refusal?: Reason): MaybePromise<void>;
  /** The client has gone or the stream has broken. The handler may still finish. */
  abort(): void;
  /** One of the other methods has failed, and the response goes on without it. */
  onError(error: unknown): void;
}

/** A sign that the handler, or middleware around it, has done its work. */
export interface Ending {
  readonly failed: boolean;
  /** What the handler gave, whether or not that is what the client got. */
  readonly result?: unknown;
}

/** How a Koa handler has ended, before outer middleware has its turn. */
export interface Returned {
  readonly failure?: { readonly error: unknown } | undefined;
  /** Whether it has left a body that is not a stream. */
  readonly isWhole: boolean;
}

/** A recorder that also hears from the framework, of what the handler gives before it becomes bytes. */
export interface HandlerRecorder extends Recorder {
  /** Present if it wants the value that the handler sends. */
  readonly onValue?: ((sent: SentValue) => void) | undefined;
  /** Present if it wants to know of work that ends after the response has left. It may hear several times. */
  readonly onEnded?: ((ending: Ending) => void) | undefined;
  /** Whether a copy of a value may have the fields that its JSON hides. It may while it stays in this process. */
  readonly keepsHidden: boolean;
  /** For Koa. Gives a response to take the handler's place, if there is one. */
  returned(how: Returned): MaybePromise<CachedResponse | undefined>;
  /** After `returned`: whether it has a use for a body of this size. */
  wants(bytes: number): boolean;
  /** After `returned`: the handler has changed its headers since. */
  amend(later: ResponseHeaders): void;
}

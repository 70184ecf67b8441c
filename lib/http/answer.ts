import type { ObjectCopy } from '../cache/copying/object-copy.js';
import type { Reason } from '../cache/monitoring/events.js';
import type { MaybePromise } from '../support/maybe.js';
import type { Body } from './protocol/body.js';
import type { Head } from './protocol/head.js';

/** How a body was handed to Node, which decides the bytes of a header value that is not ASCII. */
export interface Writing {
  /** The head left in one string with the body, and so as UTF-8 and not as Latin-1. */
  readonly asText: boolean;
  /** The head was made before the body was known. Otherwise Node recodes `Content-Disposition`. */
  readonly afterHead: boolean;
}

/** The names of the properties that lead to a place in a value. */
export type Path = readonly string[];

/** What a handler gave to a framework whose outer middleware can see it. Part of the stored format. */
export interface Given {
  /** `'status'` is a status that the handler set, without a body. */
  readonly kind: 'json' | 'text' | 'bytes' | 'stream' | 'null' | 'status' | 'error';
  /** For a value that its JSON does not give back, and for an error. */
  readonly copy?: ObjectCopy | undefined;
  /** The value has something that neither its JSON nor `copy` gives back. */
  readonly lossy?: boolean | undefined;
  /** Objects that are both in the value and in the request's state, where outer middleware can edit them. */
  readonly shared?: readonly { readonly inBody: Path; readonly inState: Path }[] | undefined;
}

/** What outer middleware has made of a body. An envelope holds the handler's JSON unchanged. */
export type Fate = 'same' | 'recoded' | 'enveloped' | 'changed';

/** A handler's whole answer, as it is about to leave. */
export interface Answer {
  /** Absent if the handler has left the body to the framework. */
  readonly body: Body | undefined;
  /** What is leaving in its place, where outer middleware has had its turn. */
  readonly leaving?: Body | undefined;
  readonly writing: Writing;
  readonly fate: Fate;
  readonly given?: Given | undefined;
  /** Set if a hit could not repeat this answer. */
  readonly flaw?: Reason | undefined;
}

/** What to send, once the headers are on the response. */
export interface Outgoing {
  readonly status: number;
  /** Absent for statuses without a body, and where the framework supplies its own. */
  readonly body?: Body | undefined;
  readonly writing?: Writing | undefined;
  /** A handler's value, for the framework to send. With `json`, text too is sent as JSON. */
  readonly result?: { readonly value: unknown; readonly json?: boolean } | undefined;
}

/** An answer from the cache, with the handler's headers on the response, that outer middleware has yet to see. */
export interface Reply {
  readonly status: number;
  readonly body: Body | undefined;
  readonly given: Given | undefined;
  /** Whether the entry holds a value in place of bytes. */
  readonly isResult: boolean;
  /** Sets the last headers, and gives the stored answer in this client's form. */
  present(): Outgoing;
  /** In place of `present`, where outer middleware has made an answer of its own from this one. */
  presentAltered(fate: Fate): Outgoing | undefined;
  fault(error: unknown): void;
}

/** Sets the last headers just before they go out. Gives what to send instead of the handler's answer, if anything. */
export type Finish = () => Outgoing | undefined;

export const leave: Finish = () => undefined;

/** Hears of an answer just before the client does. It gets `whole`, or `open` and what follows that. */
export interface Observer {
  /** False once it wants the answer to pass untouched. */
  readonly active: boolean;
  /** The head is fixed, and the body may be long in coming. */
  headed(): void;
  /** Whether to hold back a body written in parts that has reached `bytes`, in the hope of getting it whole. */
  gathers(bytes: number): boolean;
  whole(answer: Answer): MaybePromise<Finish>;
  open(writing: Writing, given?: Given): MaybePromise<Finish>;
  /** What was held has been handed on, so hooks on the head have had their say. */
  released(): void;
  chunk(bytes: Body): void;
  /** The end of the stream waits for this. */
  end(flaw?: Reason): MaybePromise<void>;
  /** The client has gone or the stream has broken. The handler may still finish. */
  abort(): void;
  /** One of the other methods has failed, and the answer goes on without it. */
  fault(error: unknown): void;
}

/** A sign that the handler, or middleware around it, has done its work. */
export interface Ending {
  readonly failed: boolean;
  /** What the handler gave, whether or not that is what the client got. */
  readonly result?: unknown;
}

/** An observer that also hears from the framework, of what the handler gives before it becomes bytes. */
export interface HandlerObserver extends Observer {
  /** Present if it wants the value that the handler sends. */
  readonly onResult?: ((value: unknown) => void) | undefined;
  /** Present if it wants to know of work that ends after the answer has left. It may hear several times. */
  readonly onEnded?: ((ending: Ending) => void) | undefined;
  /** Whether a copy of a value may have the fields that its JSON hides. It may while it stays in this process. */
  readonly keepsHidden: boolean;
  /** For Koa: the handler has returned or thrown, and outer middleware comes next. Gives an answer to take its place. */
  returned(failure?: { readonly error: unknown }): MaybePromise<Reply | undefined>;
  /** After `returned`: whether it has a use for a body of this size. */
  wants(bytes: number): boolean;
  /** After `returned`: the handler has changed its head since. */
  amend(later: Head): void;
}

/** Why a read bypassed the cache, or why its result was not stored. It is the `detail` of `Cache-Status`. */
export type Reason =
  | 'disabled'
  | 'credentials'
  | 'reads-all-headers'
  | 'condition'
  | 'unless'
  | 'key'
  | 'scope'
  | 'url'
  | 'precondition'
  | 'range'
  | 'body'
  | 'upgrade'
  | 'head'
  | 'transaction'
  | 'status'
  | 'set-cookie'
  | 'session'
  | 'csrf'
  | 'nonce'
  | 'unconfirmed'
  | 'edited'
  | 'private'
  | 'no-store'
  | 'vary'
  | 'lifetime'
  | 'stream'
  | 'incomplete'
  | 'error'
  | 'empty'
  | 'uncopyable'
  | 'no-dependencies'
  | 'side-effect'
  | 'query-failed'
  | 'overtaken'
  | 'key-too-long'
  | 'too-many-tags'
  | 'too-many-dependencies'
  | 'too-many-variants'
  | 'too-large'
  | 'recording-limit'
  | 'store-full'
  | 'store-error';

/** Something could not be made or done, for a reason that `Cache-Status` and the statistics show. */
export interface Refusal<Why extends Reason = Reason> {
  readonly ok: false;
  readonly reason: Why;
}

export type Result<Fields> = ({ readonly ok: true } & Fields) | Refusal;

export const refuse = <Why extends Reason>(reason: Why): Refusal<Why> => ({ ok: false, reason });

export type StoreResult = { readonly stored: true } | { readonly stored: false; readonly reason: Reason };

export const STORED: StoreResult = { stored: true };

export const notStored = (reason: Reason): StoreResult => ({ stored: false, reason });

export const reasonOf = (result: StoreResult | undefined): Reason | undefined =>
  result?.stored === false ? result.reason : undefined;

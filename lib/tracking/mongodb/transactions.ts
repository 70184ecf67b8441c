import { monotonicNow } from '../../support/clock.js';
import { ALL_TABLES } from '../names.js';
import type { Operation } from '../reads.js';
import { refuseResult, Session } from '../session.js';
import type { Watch } from '../watch.js';
import type { ClientSession } from './driver.js';
import { WriteOperation } from './operations.js';

/** In MongoDB a transaction belongs to a client session, and its commands may use any connection. */
export class Transaction {
  readonly session: Session;
  /** The collections of the writes that it has sent, whether they have ended or not. */
  readonly tables = new Set<string>();

  /** `identity` is the driver's object. The transaction's number cannot serve, as it rises only inside the first command. */
  constructor(
    watch: Watch,
    readonly identity: ClientSession['transaction'],
  ) {
    this.session = new Session({ watch });
    this.session.settle(true, identity.isStarting ? monotonicNow() : -Infinity);
    if (identity.isStarting) return;
    // It began before the watcher, and may have written anything.
    this.tables.add(ALL_TABLES);
    this.session.end(new WriteOperation([ALL_TABLES]), true);
  }

  /** For a command that has ended. It may have seen a write of the transaction that has not. */
  refuseIfWritten(operation: Operation): void {
    if (this.tables.size > 0) refuseResult(operation, 'transaction');
  }
}

/** The latest transaction of each client session. */
export class Transactions {
  private readonly latest = new WeakMap<ClientSession, Transaction>();

  constructor(private readonly watch: Watch) {}

  of(owner: ClientSession): Transaction {
    const { latest } = this;
    const known = latest.get(owner);
    if (known?.identity === owner.transaction) return known;
    // The driver gives up on an abort that it cannot send.
    if (known) known.session.rollBack();
    else owner.once('ended', () => latest.get(owner)!.session.rollBack());
    return latest.set(owner, new Transaction(this.watch, owner.transaction)).get(owner)!;
  }
}

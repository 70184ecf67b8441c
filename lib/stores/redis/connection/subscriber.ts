import { after, systemClock } from '../../../support/clock.js';
import { noop, orElse } from '../../../support/maybe.js';
import type { Driver, Listener } from './client.js';

type OnMessage = (message: string) => void;

/** Delivered on each channel when its subscription is back, since messages may have been missed. */
export const RESUBSCRIBED = 'resubscribed';

const CHECK_MS = 250;

/**
 * One connection for the messages of all caches of a store. It exists only while a cache wants messages and the
 * application's own client is connected, so neither it nor its attempts to reconnect can keep the process alive.
 * Not every client emits an event when it is closed, so an unreferenced timer also checks the client's state.
 */
export class Subscriber {
  private listener: Listener | undefined;
  private readonly channels = new Map<string, Set<OnMessage>>();
  private watchesClient = false;
  private cancelCheck: (() => void) | undefined;

  constructor(private readonly driver: Driver) {}

  /** Resolves once messages will come, or cannot for now. They only speed writes up, so a failure is not an error. */
  async add(channel: string, onMessage: OnMessage): Promise<void> {
    const { channels, driver } = this;
    channels.set(channel, (channels.get(channel) ?? new Set<OnMessage>()).add(onMessage));
    if (!this.watchesClient) driver.on('end', () => this.close());
    this.watchesClient = true;
    this.cancelCheck ??= after(systemClock, CHECK_MS, this.check);
    await (this.listener ? this.subscribe(channel) : this.connect(channel));
  }

  has(channel: string, onMessage: OnMessage): boolean {
    return this.channels.get(channel)?.has(onMessage) ?? false;
  }

  remove(channel: string, onMessage: OnMessage): void {
    const handlers = this.channels.get(channel);
    if (handlers?.delete(onMessage) && handlers.size === 0) this.channels.delete(channel);
    if (this.channels.size === 0) this.close();
  }

  private readonly check = (): void => {
    this.cancelCheck = after(systemClock, CHECK_MS, this.check);
    if (!this.driver.isReady()) this.disconnect();
    else if (!this.listener) void this.connect();
  };

  private readonly deliver = (channel: string, message: string): void => {
    for (const onMessage of this.channels.get(channel) ?? []) onMessage(message);
  };

  /** Subscribes to all channels. `added` is one that was only just asked for, and so has missed nothing. */
  private async connect(added?: string): Promise<void> {
    if (!this.driver.isReady()) return;
    try {
      this.listener = this.driver.listen(this.deliver);
    } catch {
      return;
    }
    const subscriptions = Array.from(this.channels.keys(), async (channel) => {
      await this.subscribe(channel);
      if (channel !== added && this.driver.isReady()) this.deliver(channel, RESUBSCRIBED);
    });
    await Promise.all(subscriptions);
  }

  private async subscribe(channel: string): Promise<void> {
    await orElse(() => this.listener?.subscribe(channel), noop);
  }

  private disconnect(): void {
    this.listener?.close();
    this.listener = undefined;
  }

  private close(): void {
    this.disconnect();
    this.channels.clear();
    this.cancelCheck?.();
    this.cancelCheck = undefined;
  }
}

import { noop, orElse } from '../../../support/maybe.js';
import type { Driver, Listener } from './client.js';

type OnMessage = (message: string) => void;

/** One connection for the messages of all caches of a store. It opens with the first that wants any. */
export class Subscriber {
  private listener: Listener | undefined;
  private readonly channels = new Map<string, Set<OnMessage>>();
  private watchesClient = false;

  constructor(private readonly driver: Driver) {}

  /** Resolves once messages will come, or cannot. They only hurry things, so a failure is no error. */
  async add(channel: string, onMessage: OnMessage): Promise<void> {
    const { channels, driver } = this;
    channels.set(channel, (channels.get(channel) ?? new Set<OnMessage>()).add(onMessage));
    if (!this.watchesClient) driver.on('end', () => this.close());
    this.watchesClient = true;
    await orElse(() => {
      this.listener ??= driver.listen((name, message) => channels.get(name)?.forEach((hear) => hear(message)));
      return this.listener.subscribe(channel);
    }, noop);
  }

  has(channel: string, onMessage: OnMessage): boolean {
    return this.channels.get(channel)?.has(onMessage) ?? false;
  }

  remove(channel: string, onMessage: OnMessage): void {
    const hearing = this.channels.get(channel);
    if (hearing?.delete(onMessage) && hearing.size === 0) this.channels.delete(channel);
    if (this.channels.size === 0) this.close();
  }

  private close(): void {
    this.listener?.close();
    this.listener = undefined;
    this.channels.clear();
  }
}

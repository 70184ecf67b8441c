import { channel } from 'node:diagnostics_channel';

/** How test helpers find every live manager without a global list of them. */
const ROLL_CALL = 'keepfresh:roll-call';

export interface Resettable {
  reset(): Promise<void>;
}

/** Makes `member` answer roll calls, without keeping it alive. Returns the function that ends this. */
export function enrol(member: Resettable): () => void {
  const calls = channel(ROLL_CALL);
  const ref = new WeakRef(member);
  const answer = (present: unknown): void => {
    const alive = ref.deref();
    if (alive) (present as Resettable[]).push(alive);
  };
  const leave = (): void => void calls.unsubscribe(answer);
  // The subscription holds the registry, so the registry lives until it has ended the subscription.
  answer.registry = new FinalizationRegistry(leave);
  answer.registry.register(member, undefined);
  calls.subscribe(answer);
  return leave;
}

export function rollCall(): Resettable[] {
  const present: Resettable[] = [];
  channel(ROLL_CALL).publish(present);
  return present;
}

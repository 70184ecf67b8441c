import { channel } from 'node:diagnostics_channel';

/** How test helpers find every live manager without a global list of them. */
const OPEN_MANAGERS = 'keepfresh:open-managers';

export interface Resettable {
  reset(): Promise<void>;
}

/** Makes `openManagers` find it, without keeping it alive. Returns the function that ends this. */
export function registerManager(manager: Resettable): () => void {
  const queries = channel(OPEN_MANAGERS);
  const ref = new WeakRef(manager);
  const response = (present: unknown): void => {
    const alive = ref.deref();
    if (alive) (present as Resettable[]).push(alive);
  };
  const leave = (): void => void queries.unsubscribe(response);
  // The subscription holds the registry, so the registry lives until it has ended the subscription.
  response.registry = new FinalizationRegistry(leave);
  response.registry.register(manager, undefined);
  queries.subscribe(response);
  return leave;
}

export function openManagers(): Resettable[] {
  const present: Resettable[] = [];
  channel(OPEN_MANAGERS).publish(present);
  return present;
}

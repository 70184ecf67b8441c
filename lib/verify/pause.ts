import { setTimeout } from 'node:timers/promises';

/** Waits in real time. It is taken now, since a test's fake timers would stop it for good. */
export const pause: (ms: number) => Promise<void> = setTimeout;

import type { Subject } from './subject.js';

/** Why a check could not be completed. */
export type Obstacle = 'write' | 'load' | 'copy' | 'unstable';

/** What the checks of a manager have come to, since `expectFresh()` last asked. */
export interface Progress {
  readonly completed: number;
  readonly unchecked: readonly { readonly subject: Subject; readonly obstacle: Obstacle }[];
}

const EXPLANATIONS: Record<Obstacle, string> = {
  write:
    'a write was under way. Wait for each write to respond. One that timed out or lost its client counts for ten seconds more.',
  load: 'loading it again failed, timed out or was stopped by outer middleware. If the test intends that, set verify: false on it.',
  copy: 'a request that has a body, or that did not come through an HTTP server, cannot be repeated. Set verify: false on it.',
  unstable: 'too much differs from one load to the next. Set verify: false on it.',
};

/** One sentence for each route or function. There are none if any check was completed. */
export function describeUnchecked(progress: readonly Progress[]): string[] {
  if (progress.some(({ completed }) => completed > 0)) return [];
  const unchecked = progress.flatMap((each) => each.unchecked);
  return [...new Set(unchecked.map(({ subject, obstacle }) => `${subject.name}: ${EXPLANATIONS[obstacle]}`))];
}

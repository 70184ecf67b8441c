import { Cron } from 'croner';
import { after } from '../support/clock.js';
import { causedBy } from '../support/errors.js';
import { noop } from '../support/maybe.js';
import { badOption, checkNames, optional } from '../support/options.js';
import type { Core } from './core/core.js';
import type { Schedule, ScheduleOptions } from './options/types.js';
import { ChangeSet } from './writes/change-set.js';

export function schedule(core: Core, pattern: string, options: ScheduleOptions): Schedule {
  checkNames(options, ['timezone', 'warm'], 'schedule()');
  const warm = optional(options.warm, 'function', 'warm of schedule()');
  const nextRun = parseCron(pattern, optional(options.timezone, 'string', 'timezone of schedule()'));
  const { clock, shared } = core;
  let cancel = noop;

  function plan(from: number): void {
    const due = nextRun(from);
    if (due === undefined) return;
    cancel = after(clock, due - clock.now(), () => {
      // A timer can fire a little before the clock shows its time, which must not plan the same run again.
      plan(Math.max(due, clock.now()));
      void shared.transactions.outside(run);
    });
  }

  async function run(): Promise<void> {
    await core.commit(new ChangeSet().evictAll(), `schedule("${pattern}")`);
    try {
      await warm?.();
    } catch (error) {
      core.report(causedBy('KEEPFRESH_CALLBACK_FAILED', `warm failed on cache "${core.name}"`, error));
    }
  }

  const worker = {
    close(): void {
      cancel();
      shared.workers.delete(worker);
    },
  };
  shared.workers.add(worker);
  plan(clock.now());
  return { stop: worker.close };
}

function parseCron(pattern: string, timezone: string | undefined): (from: number) => number | undefined {
  if (typeof pattern !== 'string') throw badOption('the pattern of schedule()', pattern, 'text such as "0 0 * * *"');
  try {
    const cron = new Cron(pattern, { timezone });
    // An unknown time zone shows only once a run is computed.
    cron.nextRun();
    return (from) => cron.nextRun(new Date(from))?.getTime();
  } catch (error) {
    throw causedBy(
      'KEEPFRESH_BAD_OPTION',
      'schedule() needs a pattern such as "0 0 * * *" and an IANA time zone',
      error,
    );
  }
}

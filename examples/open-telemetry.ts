import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Meter } from '@opentelemetry/api';
import type { ChannelMessage } from 'keepfresh';

/** Feeds OpenTelemetry from every manager in the process. Returns the function that stops it. */
export function instrumentCaches(meter: Meter): () => void {
  const reads = meter.createCounter('keepfresh.reads');
  const loads = meter.createHistogram('keepfresh.load.duration', { unit: 's' });

  function record(message: unknown): void {
    const { type, event } = message as ChannelMessage;
    if (type === 'error' || type === 'evict') return;
    // Keys are left out: there is no bound on how many there are.
    const attributes = { cache: event.cache, route: event.route ?? '' };
    if (type === 'load') loads.record(event.milliseconds / 1000, attributes);
    else reads.add(1, { ...attributes, outcome: type });
  }

  subscribe('keepfresh', record);
  return () => unsubscribe('keepfresh', record);
}

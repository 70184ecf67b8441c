import { monotonicNow } from '../../support/clock.js';
import { pollUntil, type Watch } from '../watch.js';
import { askForList, askServer, type Client, type Connection, type Document, OWN_COMMENT } from './driver.js';

/** For a server that cannot be asked, as with a user who may not run `$currentOp`. */
const MAX_DOUBT_MS = 10 * 60_000;

const processOf = (hello: Document | null | undefined): string =>
  String((hello?.topologyVersion as Document | undefined)?.processId);

/** Resolves once the server cannot be at work any more on a command that the driver has given up on. */
export function untilEnded(watch: Watch, client: Client | undefined, { hello, closed }: Connection): Promise<void> {
  const deadline = monotonicNow() + MAX_DOUBT_MS;
  // While the server has the connection, the command may still be on its way. One that stays open shows it as active.
  const pipeline = [
    { $currentOp: { idleConnections: closed, localOps: true } },
    { $match: { connectionId: hello?.connectionId, 'command.comment': { $ne: OWN_COMMENT } } },
  ];
  return pollUntil(watch, async () => {
    if (monotonicNow() > deadline) return true;
    if (!client) return false;
    const now = await askServer(client, 'admin', { hello: 1 });
    // A server that has restarted or is no longer the primary commits nothing more. Another mongos cannot tell.
    if (processOf(now) !== processOf(hello)) return now.msg !== 'isdbgrid';
    return (await askForList(client, 'admin', { aggregate: 1, pipeline })).length === 0;
  });
}

// A loopback relay that holds each request for some milliseconds. Usage: node delay.js <port> <milliseconds>
import { connect, createServer } from 'node:net';

const [port, delay] = process.argv.slice(2).map(Number);
const cell = new Int32Array(new SharedArrayBuffer(4));

const server = createServer({ noDelay: true }, (client) => {
  const target = connect({ port, host: '127.0.0.1', noDelay: true });
  // A timer is too coarse for this.
  client.on('data', (chunk) => {
    Atomics.wait(cell, 0, 0, delay);
    target.write(chunk);
  });
  target.pipe(client);
  for (const socket of [client, target])
    socket.on('error', () => undefined).on('close', () => [client, target].forEach((each) => each.destroy()));
}).listen(0, '127.0.0.1', () => console.log(`port ${server.address().port}`));

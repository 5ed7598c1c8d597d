// socket.io's Redis adapter. Each room is a channel, and events must keep their order across them.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { createAdapter } from "@socket.io/redis-adapter";
import Redis from "ioredis";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { passed } from "./passed.js";

const connections = [];
async function serve() {
  const [pub, sub] = [new Redis(process.env.REDIS_URL), new Redis(process.env.REDIS_URL)];
  connections.push(pub, sub);
  const server = new Server(createServer().listen(0, "127.0.0.1"), { adapter: createAdapter(pub, sub) });
  await Promise.all([once(server.httpServer, "listening"), sub.ping()]); // the ping follows its subscriptions
  return server;
}

const [sender, receiver] = [await serve(), await serve()];
const rooms = Array.from({ length: 8 }, (_, i) => `room${i}`);
receiver.on("connection", (socket) => socket.join(rooms));
const client = io(`http://127.0.0.1:${receiver.httpServer.address().port}`, { transports: ["websocket"] });
const heard = [];
client.on("event", (n) => heard.push(n));
await once(client, "connect");
assert.equal((await sender.in(rooms[0]).fetchSockets()).length, 1);

const events = Array.from({ length: 200 }, (_, n) => n);
events.forEach((n) => sender.to(rooms[n % 8]).emit("event", n));
for (const deadline = Date.now() + 60_000; heard.length < 200 && Date.now() < deadline; ) await sleep(5);
assert.deepEqual(heard, events);

client.close();
await Promise.all([sender.close(), receiver.close()]);
await Promise.all(connections.map((connection) => connection.quit()));
passed("@socket.io/redis-adapter");

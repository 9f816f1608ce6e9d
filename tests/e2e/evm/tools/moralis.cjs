// Checks webhooks as a receiver written for Moralis Streams does, and prints each one's decoded logs.
// Usage: node moralis.cjs SECRET FILE, where FILE is a JSON list of { body, signature }.
// These two functions of the SDK work offline. Its others call Moralis's hosts.
const assert = require("node:assert");
const fs = require("node:fs");
const Moralis = require("moralis").default;

/** @typedef {{ body: string, signature: string }} Webhook */

/** @param {string} _key @param {{ type?: string, hex: string } | null} value */
const decimal = (_key, value) => (value?.type === "BigNumber" ? `${BigInt(value.hex)}` : value);

/** @param {Webhook} webhook */
function check({ body: text, signature }) {
  const body = JSON.parse(text);
  assert(Moralis.Streams.verifySignature({ body, signature }));
  assert.throws(() => Moralis.Streams.verifySignature({ body: { ...body, tag: "x" }, signature }));
  return body.logs.length ? Moralis.Streams.parsedLogs(body) : [];
}

const [streamsSecret, file] = process.argv.slice(2);
Moralis.start({ apiKey: "unused", streamsSecret }).then(() => {
  console.log(JSON.stringify(JSON.parse(fs.readFileSync(file, "utf8")).map(check), decimal));
});

// Prints each contract of Contracts.sol as JSON: its ABI, bytecode and function selectors.
const fs = require("node:fs");
const solc = require("solc");

/** @param {string} path */
const read = (path) => fs.readFileSync(require.resolve(path), "utf8");

const wanted = ["abi", "evm.bytecode.object", "evm.methodIdentifiers"];
const input = {
  language: "Solidity",
  sources: { main: { content: read("./Contracts.sol") } },
  settings: { evmVersion: "cancun", outputSelection: { main: { "*": wanted } } },
};
const imports = { import: (/** @type {string} */ path) => ({ contents: read(path) }) };
const output = JSON.parse(solc.compile(JSON.stringify(input), imports));
if (!output.contracts) throw new Error(JSON.stringify(output.errors, null, 2));
console.log(JSON.stringify(output.contracts.main));

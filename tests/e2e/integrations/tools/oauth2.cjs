// An OAuth 2 server on the given loopback port, which prints each request for a token.
const { randomUUID } = require("node:crypto");
const { join } = require("node:path");
const { pathToFileURL } = require("node:url");

// The package is an ES module, which Node does not look for in NODE_PATH.
const library = join(process.env.NODE_PATH ?? "", "oauth2-mock-server/dist/index.mjs");

import(pathToFileURL(library).href).then(async ({ OAuth2Server }) => {
  const server = new OAuth2Server();
  await server.issuer.keys.generate("ES256");
  server.service.on("beforeTokenSigning", (token) => {
    token.payload.jti = randomUUID();
  });
  server.service.on("beforeResponse", ({ body }, request) => {
    const { authorization } = request.headers;
    console.log(JSON.stringify({ ...request.body, authorization, token: body.access_token }));
  });
  await server.start(Number(process.argv[2]), "127.0.0.1");
  console.error("ready");
});

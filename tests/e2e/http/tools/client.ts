// Uses the client that openapi-typescript-codegen makes of the OpenAPI document.

import {
  ApiError,
  DestinationServiceService,
  EventServiceService,
  HistoryServiceService,
  OpenAPI,
  type RpcStatus,
  StreamServiceService,
} from "./hookwright";

declare const process: { env: Record<string, string> };

/** The generated types allow for an error here, though the client throws it. */
function answer<T extends object>(result: T | RpcStatus): T {
  if ("details" in result) throw new Error(result.message);
  return result;
}

async function main(): Promise<void> {
  OpenAPI.BASE = process.env.SERVER;
  OpenAPI.TOKEN = process.env.KEY;
  const shop = { id: "shop", url: process.env.RECEIVER };
  await DestinationServiceService.createDestination({ requestBody: shop });
  const orders = { id: "orders", connections: [{ destinationId: "shop" }] };
  await StreamServiceService.createStream({ requestBody: orders });

  const events = [{ eventType: "order.paid", payload: '{"order": 42}' }];
  await EventServiceService.publish({ streamId: "orders", requestBody: { events } });
  const event = answer(await HistoryServiceService.listEvents({ streamId: "orders" })).events?.[0];
  console.log(event?.id, event?.eventType);

  await StreamServiceService.createStream({ requestBody: { id: "other" } });
  await StreamServiceService.pauseStream({ id: "other" });
  const edit = { id: "other", requestBody: { tag: "edited" } };
  const stream = answer(await StreamServiceService.updateStream(edit));
  console.log(stream.state, stream.tag);

  await StreamServiceService.getStream({ id: "nothing" }).catch((error: unknown) => {
    if (error instanceof ApiError) console.log(`${error.status} ${error.body.code}`);
  });
}

void main();

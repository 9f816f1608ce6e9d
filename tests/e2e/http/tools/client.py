"""Uses the client that openapi-python-client makes of the OpenAPI document."""

import os

from hookwright_client import AuthenticatedClient
from hookwright_client.api.destination_service import create_destination
from hookwright_client.api.event_service import publish
from hookwright_client.api.history_service import list_events
from hookwright_client.api.stream_service import (
    create_stream,
    get_stream,
    pause_stream,
    update_stream,
)
from hookwright_client.models import Connection, Destination, Event, PublishRequest, Stream

client = AuthenticatedClient(base_url=os.environ["SERVER"], token=os.environ["KEY"])
create_destination.sync(client=client, body=Destination(id="shop", url=os.environ["RECEIVER"]))
orders = Stream(id="orders", connections=[Connection(destination_id="shop")])
create_stream.sync(client=client, body=orders)

paid = Event(event_type="order.paid", payload='{"order": 42}')
[event_id] = publish.sync("orders", client=client, body=PublishRequest(events=[paid])).event_ids
[event] = list_events.sync(client=client, stream_id="orders").events
assert event.id == event_id and event.create_time.year > 2000
print(event.id, event.event_type)

create_stream.sync(client=client, body=Stream(id="other"))
pause_stream.sync("other", client=client)
stream = update_stream.sync("other", client=client, body=Stream(tag="edited"))
print(stream.state, stream.tag)

missing = get_stream.sync_detailed("nothing", client=client)
print(missing.status_code.value, missing.parsed.code)

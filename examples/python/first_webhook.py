"""Delivers one webhook to a receiver of its own, and follows it in the live log and the history.

pip install -r requirements.txt
./generate
python3 first_webhook.py [HOST:PORT]

Set HOOKWRIGHT_API_KEY if the server has keys.
"""

import os
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import grpc
from standardwebhooks.webhooks import Webhook, WebhookVerificationError

from hookwright.v1 import (
    delivery_pb2,
    delivery_pb2_grpc,
    destination_pb2,
    destination_pb2_grpc,
    event_pb2,
    event_pb2_grpc,
    history_pb2,
    history_pb2_grpc,
    stream_pb2,
    stream_pb2_grpc,
)


class Receiver(BaseHTTPRequestHandler):
    """Answers 204 to a webhook with a valid signature, and 401 to any other request."""

    verifier: Webhook

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        try:
            payload = self.verifier.verify(body, dict(self.headers))
        except WebhookVerificationError:
            self.send_error(401)
            return
        print(f"verified {self.headers['webhook-id']}: {payload}")
        self.send_response(204)
        self.end_headers()


def main() -> None:
    channel = grpc.insecure_channel(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:50051")
    key = os.environ.get("HOOKWRIGHT_API_KEY")
    metadata = [("authorization", f"Bearer {key}")] if key else []

    receiver = HTTPServer(("127.0.0.1", 0), Receiver)
    threading.Thread(target=receiver.serve_forever, daemon=True).start()

    destination = destination_pb2_grpc.DestinationServiceStub(channel).CreateDestination(
        destination_pb2.CreateDestinationRequest(
            destination=destination_pb2.Destination(url=f"http://127.0.0.1:{receiver.server_port}")
        ),
        metadata=metadata,
    )
    Receiver.verifier = Webhook(destination.secret)
    stream = stream_pb2_grpc.StreamServiceStub(channel).CreateStream(
        stream_pb2.CreateStreamRequest(
            stream=stream_pb2.Stream(
                connections=[stream_pb2.Connection(destination_id=destination.id)]
            )
        ),
        metadata=metadata,
    )

    log = delivery_pb2_grpc.DeliveryServiceStub(channel).WatchAttempts(
        delivery_pb2.WatchAttemptsRequest(stream_id=stream.id), metadata=metadata
    )
    next(log)  # The first message is a keep-alive: from here on no attempt is missed.

    published = event_pb2_grpc.EventServiceStub(channel).Publish(
        event_pb2.PublishRequest(
            stream_id=stream.id,
            events=[event_pb2.Event(event_type="order.paid", payload='{"order": 42}')],
        ),
        metadata=metadata,
    )
    print(f"published {published.event_ids[0]}")

    attempt = next(message.attempt for message in log if message.HasField("attempt"))
    print(f"live log: {attempt.id} answered {attempt.status_code}")
    log.cancel()

    history = history_pb2_grpc.HistoryServiceStub(channel).ListAttempts(
        history_pb2.ListAttemptsRequest(event_id=published.event_ids[0]), metadata=metadata
    )
    for attempt in history.attempts:
        print(f"history: {attempt.id} answered {attempt.status_code}")


if __name__ == "__main__":
    main()

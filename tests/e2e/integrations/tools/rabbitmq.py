"""Sets RabbitMQ up with pika, or prints and removes what a queue holds: PORT [QUEUE]."""

import json
import sys

import pika

connection = pika.BlockingConnection(pika.ConnectionParameters("127.0.0.1", int(sys.argv[1])))
channel = connection.channel()
if len(sys.argv) == 2:
    channel.exchange_declare("webhooks", "topic", durable=True)
    channel.queue_declare("orders", durable=True, arguments={"x-queue-type": "quorum"})
    channel.queue_bind("orders", "webhooks", "order.*")
    channel.queue_declare("full", arguments={"x-max-length": 0, "x-overflow": "reject-publish"})
    channel.queue_declare("plain")
else:
    while (message := channel.basic_get(sys.argv[2], auto_ack=True))[0]:
        method, properties, body = message
        print(json.dumps({"key": method.routing_key, "body": body.decode(), **vars(properties)}))
connection.close()

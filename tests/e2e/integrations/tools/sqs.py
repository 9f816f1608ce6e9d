"""Sets moto up with boto3 and prints a key: URL. Or empties a queue: URL KEY SECRET QUEUE."""

import json
import sys

import boto3

url, *rest = sys.argv[1:]
key, secret, queue = rest or ("setup", "setup", None)
session = boto3.Session(key, secret, region_name="eu-west-1")
sqs = session.client("sqs", endpoint_url=url)
if queue is None:
    iam = session.client("iam", endpoint_url=url)
    statement = {"Effect": "Allow", "Action": "sqs:*", "Resource": "*"}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [statement]})
    iam.create_user(UserName="sender")
    iam.put_user_policy(UserName="sender", PolicyName="send", PolicyDocument=policy)
    made = iam.create_access_key(UserName="sender")["AccessKey"]
    sqs.create_queue(QueueName="orders", Attributes={"MaximumMessageSize": "4096"})
    sqs.create_queue(QueueName="orders.fifo", Attributes={"FifoQueue": "true"})
    print(json.dumps([made["AccessKeyId"], made["SecretAccessKey"]]))
else:
    asked = {"AttributeNames": ["All"], "MessageAttributeNames": ["All"], "MaxNumberOfMessages": 10}
    while messages := sqs.receive_message(QueueUrl=queue, **asked).get("Messages"):
        for message in messages:
            print(json.dumps(message))
            sqs.delete_message(QueueUrl=queue, ReceiptHandle=message["ReceiptHandle"])

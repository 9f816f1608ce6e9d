"""Signs bodies with the providers' own libraries, whose signing functions work offline.

Usage: sign.py PROVIDER JOBS, where JOBS is a JSON list of [secret, Unix time, id, body].
Prints the value of the signature header for each job, one on a line.
"""

import json
import sys
from datetime import UTC, datetime


def sign(provider: str, secret: str, time: int, message_id: str, body: str) -> str:
    # Each is imported only when needed, because that takes most of the time.
    if provider == "stripe":
        from stripe import WebhookSignature

        return str(WebhookSignature.generate_signature_header(body, secret, time))
    if provider == "slack":
        from slack_sdk.signature import SignatureVerifier

        return str(SignatureVerifier(secret).generate_signature(timestamp=str(time), body=body))
    from svix.webhooks import Webhook

    return Webhook(secret).sign(message_id, datetime.fromtimestamp(time, UTC), body)


for job in json.loads(sys.argv[2]):
    print(sign(sys.argv[1], *job))

"""moto's S3 on loopback, which can be made slow or unreliable, and lists the requests that it got.

It also answers Google Cloud Storage's XML API, which differs from S3's in its conditional writes.

python s3_server.py PORT_FILE
"""

import json
import logging
import os
import random
import sys
import threading
import time
from pathlib import Path
from urllib.parse import parse_qsl

from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response

FAILURE = "<Error><Code>SlowDown</Code><Message>Please reduce your request rate.</Message></Error>"
REFUSAL = "<Error><Code>AccessDenied</Code><Message>Access Denied</Message></Error>"

s3, one_at_a_time, dice = create_backend_app("s3"), threading.Lock(), random.Random(0)
faults, requests = {}, []


def answer(request):
    asked = dict(request.environ)
    if not asked.get("HTTP_AUTHORIZATION", "").startswith("AWS"):
        asked["HTTP_AUTHORIZATION"] = "anyone"
    if generation := request.headers.get("x-goog-if-generation-match"):
        asked |= {"HTTP_IF_NONE_MATCH": "*"} if generation == "0" else {"HTTP_IF_MATCH": f'"{generation}"'}
    response = Response.from_app(s3, asked, buffered=True)
    if tag := response.headers.get("ETag"):
        response.headers["x-goog-generation"] = tag.strip('"')
    return response


@Request.application
def serve(request):
    if request.path == "/_faults":
        faults.clear()
        faults.update(parse_qsl(request.query_string.decode()))
        heard, requests[:] = list(requests), []
        return Response(json.dumps(heard))
    time.sleep(float(faults.get("delay", 0)))
    with one_at_a_time:  # moto's conditional writes are not atomic
        share, throw = float(faults.get("failing", 0)), dice.random()
        if "refusing" in faults and request.method == "PUT" and faults["refusing"] in request.path:
            response = Response(REFUSAL, 403)
        elif throw < share / 2:
            response = Response(FAILURE, 503)
        else:
            response = answer(request)
            if throw < share:  # it was done, but the answer says that it failed
                response = Response(FAILURE, 500)
        who = request.headers.get("Authorization", "")
        requests.append([request.method, request.path, response.status_code, who])
    return response


if __name__ == "__main__":
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, serve, threaded=True)
    Path(f"{sys.argv[1]}.new").write_text(str(server.server_port))
    os.replace(f"{sys.argv[1]}.new", sys.argv[1])
    server.serve_forever()

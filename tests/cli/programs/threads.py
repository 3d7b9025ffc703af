"""Passes items between threads, so that the interpreter lock changes hands often."""

import hashlib
import queue
import sys
import threading

THREADS = 4
items = int(sys.argv[1])
channel = queue.Queue(maxsize=16)
lock = threading.Lock()
total = 0


def weigh(item):
    # Hashing this much releases the interpreter lock.
    return hashlib.sha256(item.to_bytes(4, "little") * 1024).digest()[0]


def consume():
    global total
    while (item := channel.get()) is not None:
        weight = weigh(item)
        with lock:
            total += weight


sys.setswitchinterval(1e-4)
consumers = [threading.Thread(target=consume) for _ in range(THREADS)]
for consumer in consumers:
    consumer.start()
for item in [*range(items), *[None] * THREADS]:
    channel.put(item)
for consumer in consumers:
    consumer.join()
assert total == sum(map(weigh, range(items)))
print("ok")

"""Putting small files together, on disk, and out of shape."""


def label(content, name):
    """A header line of RINEX or ANTEX."""
    return f"{content:<60}{name}\n"


def save(folder, content, name="file"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return str(path)


def mutated(data, rng, words):
    """In up to four places, some bytes or all the rest give way to a word, to noise, or to another part of the data."""
    for _ in range(rng.randint(1, 4)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        word = rng.choice([*words, b"", data[other : other + rng.randrange(200)], rng.randbytes(rng.randint(1, 2))])
        data = data[:at] + word + data[at + rng.choice([0, 1, len(word), len(word), 30, 80, len(data)]) :]
    return data

"""Options in messages, spelt as the caller typed them: ``--seed-mask`` in a shell, and ``seed_mask=`` in Python.

Write every message with the command's flags. `for_caller` respells them when the message is shown, so an error that
was raised on a worker reads rightly too.
"""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager

# Flags whose keyword is not simply the flag with underscores.
_OTHER_NAMES = {
    "--phenotypes": "design=",
    "--no-cache": "cache=False",
    "--no-report": "report=False",
    "--each-phenotype": "across_phenotypes=False",
    "--append": "append=True",
    "--joint": "joint=True",
    "--overwrite": "overwrite=True",
    "--resample-mask": "resample_mask=True",
}
# Advice that takes another form in Python, beyond the names of its options.
_OTHER_PHRASES = {
    "another --phenotypes": "another table, as in Design([first, second], ...)",
    "--bits 32 --overwrite": "bits=32, overwrite=True",
    "--band-pass 0.01 0.1": "band_pass=(0.01, 0.1)",
}
ONLY_FLAGS = ("--also", "--help", "--scheduler", "--tls-ca-file", "--tls-cert", "--tls-key", "--verify")

# The words that are a flag's value when they follow it. Any other word goes on with the sentence.
_CHOICES = {
    "--confounds": ("acompcor",),
    "--connectivity": ("z", "r"),
    "--inference": ("auto", "permutation", "robust"),
    "--matrices": ("r", "z"),
    "--measure": ("extent", "intensity", "threshold-free"),
    "--penalty": ("pooled", "group"),
    "--primary": ("mass", "cluster", "tfce", "peak", "fdr", "network"),
    "--regions": ("rows", "columns"),
    "--sessions": ("join", "apart"),
    "--space": ("volume", "surface", "regions"),
    "--test": ("session",),
}

_SHELL_WORD = r"""(?:'[^']*'|"[^"]*"|[^\s'"])*(?:'[^']*'|"[^"]*"|[^\s'".,;:)])"""
_ANY_PHRASE = "|".join(map(re.escape, _OTHER_PHRASES))
_PIECES = re.compile(
    rf"""
    (?P<kept> (?<![\w])(?:'[^'\n]*'|"[^"\n]*"|`[^`\n]*`)    # a user's own text, or a whole command
            | (?<!\S)(?:/|[A-Za-z]:\\|\w+://)[^\n]*?:\s )    # the path that a message begins with
    | (?<![\w/\\=-]) (?:
        (?P<phrase> {_ANY_PHRASE} )
      | (?P<codes> --(?P<declared>missing|real)={_SHELL_WORD} (?:[ ]--(?P=declared)={_SHELL_WORD})+ )
      | (?P<filters> --filter[ ][^\s=]+={_SHELL_WORD} (?:[ ]--filter[ ][^\s=]+={_SHELL_WORD})* )
      | (?P<excluded> --exclude[ ]{_SHELL_WORD} (?:[ ]--exclude[ ]{_SHELL_WORD})* (?=[ ]*(?:\n|$)) )
      | (?P<flag> --[a-z]+(?:-[a-z]+)* ) (?![\w/\\-]|\.\w)
        (?: =(?P<attached>{_SHELL_WORD})
          | [ ](?P<next> '[^'\n]*' | "[^"\n]*" | LEFT[ ]RIGHT | is[ ](?:not[ ]used|[a-z]+)? | [\w.-]*\w ) )?
    )""",
    re.VERBOSE,
)

_on_command_line = False


@contextmanager
def on_command_line(is_on: bool = True) -> Iterator[None]:
    """While this lasts, messages keep their flags. It holds for the whole process, since a command has threads."""
    global _on_command_line
    before, _on_command_line = _on_command_line, is_on
    try:
        yield
    finally:
        _on_command_line = before


def flag(keyword: str) -> str:
    """The flag for a keyword, to write a message with."""
    return "--" + keyword.replace("_", "-")


def for_caller(message: str) -> str:
    """The message as it is on the command line; in Python, with keywords in place of its flags."""
    if _on_command_line or "--" not in message:
        return message
    return _PIECES.sub(_in_python, message)


def _in_python(found: re.Match[str]) -> str:
    if found["phrase"]:
        return _OTHER_PHRASES[found["phrase"]]
    if found["codes"]:  # a flag may be repeated, but a keyword takes a list
        codes = [word.partition("=")[2] for word in shlex.split(found["codes"])]
        return f"{found['declared']}={codes}"
    if found["filters"]:
        pairs = [word.partition("=") for word in shlex.split(found["filters"])[1::2]]
        return f"filters={ {key: value for key, _, value in pairs} }"
    if found["excluded"]:
        values = shlex.split(found["excluded"])[1::2]
        return f"exclude={values[0] if len(values) == 1 else values!r}"  # one value may be a list with commas
    name, word = found["flag"], found["next"]
    if found["kept"] or name in ONLY_FLAGS:
        return found[0]
    keyword = "filters" if name == "--filter" else name[2:].replace("-", "_")
    if found["attached"]:
        return f"{keyword}={shlex.split(found['attached'])[0]!r}"
    rest = "" if word is None else f" {word}"
    if name in _OTHER_NAMES:
        return _OTHER_NAMES[name] + rest
    if word is None:
        return f"{keyword}="
    if word == "is ":  # its value follows, as in "permutations is 0"
        return keyword + rest
    if word == "LEFT RIGHT":
        return f"{keyword}=[LEFT, RIGHT]"
    if word in _CHOICES.get(name, ()):
        return f"{keyword}={word!r}"
    if word[0] in "'\"" or re.fullmatch(r"-?[0-9.]+(e-?[0-9]+)?", word):
        return f"{keyword}={word}"
    return f"{keyword}={rest}"

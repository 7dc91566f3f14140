"""The library's messages, which advise Python arguments, in the words of flags and of the analysis file."""

import re

import click

_ARGUMENT = r"(?<= )([a-z_]+)=(?![\w.+-]*[/\\])"  # and not a folder such as mass=50/
_ANALYSIS_FILE = {
    r"run=Run\(intervals\)": "an [experiments.run] table",
    r"(run=)?Run\([^()]*site=Site\([^()]*\)\)": "[experiments.run] a site",
    r'(Solar)?Neutrinos\(("\w+", )?spectrum=table\)': "the background a spectrum",
    r'Plane\(normal, frame="galactic"\)': 'frame = "galactic" in the readout',
    r"Response\((\w+)=PerEvent\(values\)\)": r"\1 = { per_event = [...] } in [experiments.response]",
    r"Response\(quenching=\.\.\.\)": "a quenching in [experiments.response]",
    r"Target\(\.\.\., spins=\{'(\w+)': \((.*?)\)\}\)": r"spins = { \1 = [\2] }",
    r"Events\(\.\.\., species=\.\.\.\)": "the events a species column",
    r"use Basis\(v_esc=(.*?)\)": r"set v_esc = \1 in [basis]",
    r"Mixture\(\[smooth, \.\.\., stream\], weights\)": 'of kind "mixture"',
    r'free=\{("wimp\.mass"): fb\.Free\(.*?\)\}': r"[free] \1 = { low = 10, high = 500, log = true }",
    r"(?<=columns=)\{.*?\}": lambda match: match[0].replace("': ", "' = "),
    _ARGUMENT + r"(True|False)\b": lambda match: f"{match[1]} = {match[2].lower()}",
    _ARGUMENT + r"(?=['\"\[{\d])": r"\1 = ",
    _ARGUMENT + r"(?=[ ,.:;)]|$)": r"\1",
}


def reworded(message: str, command: click.Command) -> str:
    """``message``, on one line, for a user of ``command``."""
    message = " ".join(message.split()).replace("overwrite=True", "--overwrite")
    if command.name == "project":
        return _with_flags(message, command)
    for python, toml in _ANALYSIS_FILE.items():
        message = re.sub(python, toml, message)  # type: ignore[call-overload]
    return message


def _with_flags(message: str, command: click.Command) -> str:
    message = re.sub(r"columns=\{.*?\}", lambda match: re.sub(r"[{}']", "", match[0].replace("': ", "=")), message)
    message = re.sub(r"columns=\[(.*?)\]", lambda match: "columns=" + re.sub(r"[' ]|None", "", match[1]), message)
    message = re.sub(r", [nl]_max=None", "", message)
    for option in command.params:
        if not isinstance(option, click.Option):
            continue
        name, flag = option.name, option.opts[0]
        message = re.sub(rf"\b{name}=(True\b|(?=[ ,.:;)]|$))", flag, message)
        message = re.sub(rf"\b{name}=", f"{flag} ", message)
        message = re.sub(rf"^{name}(?= must|:)", flag, message)
    return message

"""One kernel of a PTX module, in the dialect that the simulator reads. No instruction that a card runs is changed."""

import re


def entries(module: str) -> dict[str, str]:
    return {match[1]: match[0] for match in re.finditer(r"^\.visible \.entry (\w+)\(.*?^\}", module, re.M | re.S)}


def alone(module: str, kernel: str, shared: int) -> str:
    """The simulator ignores a launch's shared memory, so its size is written into the declaration."""
    text = re.sub(r"//.*", "", entries(module)[kernel])
    # A shuffle's predicate output makes its value wrong, in silence. No kernel reads that predicate.
    for predicate in re.findall(r"shfl\.sync\S+\s+%\w+\|(%\w+)", text):
        assert len(re.findall(rf"{predicate}\b", text)) == 1, f"{kernel} uses a shuffle's predicate"
    text = re.sub(r"(shfl\.sync\S+\s+%\w+)\|%\w+", r"\1", text)
    text = re.sub(r"\bld\.global\.cs\b", "ld.global", text).replace("st.global.cs", "st.global")
    dynamic = re.findall(r"^\.extern \.shared \.align \d+ \.b8 (\w+)\[\];", module, re.M)
    declarations = [f".shared .align 16 .b8 {name}[{max(shared, 16)}];" for name in dynamic if name in text]
    text = text.replace("\n{\n", "\n{\n" + "".join(f"\t{line}\n" for line in declarations), 1)
    return f".version 7.0\n.target sm_70\n.address_size 64\n\n{text}\n"

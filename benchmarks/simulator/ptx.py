"""One kernel of a PTX module, in the dialect that the simulator reads. No loop gains or loses an instruction."""

import re


def entries(module: str) -> dict[str, str]:
    return {match[1]: match[0] for match in re.finditer(r"^\.visible \.entry (\w+)\(.*?^\}", module, re.M | re.S)}


def alone(module: str, kernel: str, shared: int) -> str:
    """The simulator ignores a launch's shared memory, so its size is written into the declaration."""
    text = re.sub(r'//.*|\.pragma "used_bytes_mask.*', "", entries(module)[kernel])
    # A shuffle's predicate output makes its value wrong, in silence. No kernel reads that predicate.
    for predicate in re.findall(r"shfl\.sync\S+\s+%\w+\|(%\w+)", text):
        assert len(re.findall(rf"{predicate}\b", text)) == 1, f"{kernel} uses a shuffle's predicate"
    text = re.sub(r"(shfl\.sync\S+\s+%\w+)\|%\w+", r"\1", text)
    # It has no `red`, which is an atomic whose result is not used.
    text = re.sub(r"\bred(\.global\.add\.f32\s+)", r"atom\1%unused, ", text)
    dynamic = re.findall(r"^\.extern \.shared \.align \d+ \.b8 (\w+)\[\];", module, re.M)
    opening = [f".shared .align 16 .b8 {name}[{max(shared, 16)}];" for name in dynamic if name in text]
    opening += [".reg .f32 %unused;"] * ("%unused" in text)
    # It cuts a literal to 32 bits, in silence, so a wider one in arithmetic is put together in a register.
    for at, literal in enumerate(sorted(set(re.findall(r"(?:mul|add)\S*64\s.*, (-?\d{10,});", text)))):
        name, (high, low) = f"%wide{at}", divmod(int(literal) % 2**64, 2**32)
        text = re.sub(rf"((?:mul|add)\S*64\s.*, ){literal};", rf"\1{name};", text)
        opening += [f".reg .b64 {name};", f".reg .b32 {name}l, {name}h;", f"mov.b32 {name}l, {low:#x};"]
        opening += [f"mov.b32 {name}h, {high:#x};", f"mov.b64 {name}, {{{name}l, {name}h}};"]
    text = text.replace("\n{\n", "\n{\n" + "".join(f"\t{line}\n" for line in opening), 1)
    return f".version 7.0\n.target sm_70\n.address_size 64\n\n{text}\n"

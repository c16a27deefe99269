"""Thrift's compact structs, in which Parquet describes its pages and columns. Fields go by number, so none is lost."""

from typing import Any

from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TMemoryBuffer

Struct = dict[int, tuple[int, Any]]  # each field's TType and value; a list's value is its items' TType and its items
_SCALARS = {
    TType.BOOL: "Bool",
    TType.BYTE: "Byte",
    TType.I16: "I16",
    TType.I32: "I32",
    TType.I64: "I64",
    TType.DOUBLE: "Double",
    TType.STRING: "Binary",
}


def decoded(data: bytes) -> Struct:
    """Read a struct."""
    return _read(TCompactProtocol(TMemoryBuffer(data)), TType.STRUCT)


def encoded(struct: Struct) -> bytes:
    """Undo `decoded`."""
    _write(TCompactProtocol(buffer := TMemoryBuffer()), TType.STRUCT, struct)
    return buffer.getvalue()


def _read(protocol: TCompactProtocol, kind: int) -> Any:
    if kind == TType.LIST:
        item_kind, size = protocol.readListBegin()
        items = [_read(protocol, item_kind) for _ in range(size)]
        protocol.readListEnd()
        return item_kind, items
    if kind != TType.STRUCT:
        return getattr(protocol, f"read{_SCALARS[kind]}")()
    struct: Struct = {}
    protocol.readStructBegin()
    while (field := protocol.readFieldBegin())[1] != TType.STOP:
        _, field_kind, number = field
        struct[number] = field_kind, _read(protocol, field_kind)
        protocol.readFieldEnd()
    protocol.readStructEnd()
    return struct


def _write(protocol: TCompactProtocol, kind: int, value: Any) -> None:
    if kind == TType.LIST:
        item_kind, items = value
        protocol.writeListBegin(item_kind, len(items))
        for item in items:
            _write(protocol, item_kind, item)
        protocol.writeListEnd()
    elif kind == TType.STRUCT:
        protocol.writeStructBegin("")
        for number, (field_kind, field) in sorted(value.items()):
            protocol.writeFieldBegin("", field_kind, number)
            _write(protocol, field_kind, field)
            protocol.writeFieldEnd()
        protocol.writeFieldStop()
        protocol.writeStructEnd()
    else:
        getattr(protocol, f"write{_SCALARS[kind]}")(value)

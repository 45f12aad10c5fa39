import msgspec


class PolicyState(msgspec.Struct, frozen=True):
    pass

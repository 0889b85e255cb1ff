class References:
    def __init__(self, folder): ...
    def resolve(self, table, keys, block):
        return table

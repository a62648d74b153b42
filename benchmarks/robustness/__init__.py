"""Random programs, solved by AuxFlow and by its peers, with every answer checked."""

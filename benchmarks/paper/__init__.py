"""The tables and figures of Zampini, Boffi, Dovletov and Markowich."""

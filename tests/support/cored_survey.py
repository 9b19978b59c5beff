"""A simulated survey of four samples, two of them from one layer, with the results of two labs and one order."""

FIELD = """site,x,y,date,top,bottom,aliquot,storage,bulk_density (g/cm3)
A1,115000,460000,2026-03-02,0,25,007,shelf,1.2
A1,115000,460000,2026-03-02,0,25,07,shelf,1.3
A1,115000,460000,2026-03-02,25,60,S-3,,1.5
A2,116000,461000,2026-03-03,0,30,S-4,,1.1
"""
LAB = """aliquot,organic_carbon (%),lab,analysed_on,lab_batch
007,4.1,North,2026-04-20,0012
07,4.3,South,2026-04-21,B2
S-3,<0.5,North,2026-04-20,0012
S-4,3.0,North,2026-04-20,0012
"""


def load_cores(ws):
    ws.load(FIELD, "--survey f", "profiles")
    ws.write("lab.csv", LAB)
    ws("load results lab.csv")
    ws.rows("""insert into bis.lab_order (aliquot_id, property_id, ordered_on, lab)
               select id, bis.property_id('clay'), '2026-03-05', 'North' from bis.aliquot where name = 'S-3'""")
    return ws


def analyses(ws):
    """Each result of organic carbon, as (sample, value, lab, date of analysis, batch)."""
    query = """select aliquot, value, lab, analysed_on::text, lab_batch
               from report.observation where property = 'organic_carbon' order by aliquot collate "C", value"""
    return ws.rows(query)

"""The question that every engine asks: is there a shield that allows these choices?"""

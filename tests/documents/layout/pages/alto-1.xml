<alto>
<Description><MeasurementUnit>mm10</MeasurementUnit></Description>
<Layout><Page ID="p" PHYSICAL_IMG_NR="1" WIDTH="900" HEIGHT="900"><PrintSpace ID="ps" HPOS="0" VPOS="0" WIDTH="900" HEIGHT="900">
<TextBlock ID="second" HPOS="0" VPOS="50" WIDTH="900" HEIGHT="40">
<TextLine HPOS="0" VPOS="50" WIDTH="900" HEIGHT="20"><String CONTENT="heil lina i einu" HPOS="0.5" VPOS="50" WIDTH="160.25" HEIGHT="20"/></TextLine>
</TextBlock>
<TextBlock ID="first" IDNEXT="second" HPOS="0" VPOS="0" WIDTH="900" HEIGHT="40">
<TextLine HPOS="0" VPOS="0" WIDTH="900" HEIGHT="20"><String CONTENT="ogsvo" HPOS="0.5" VPOS="0" WIDTH="50.25" HEIGHT="20"/><String CONTENT="A&amp;B"/></TextLine>
</TextBlock>
</PrintSpace></Page></Layout>
</alto>
